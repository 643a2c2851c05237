package cache

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

// Options govern one call and the entry that it stores. The zero value caches
// for 30 seconds. To override some of a cache's defaults, start from
// [Cache.Defaults]. The cache never changes the Options that it is given.
type Options struct {
	// TTL is the lifetime of an entry. The default is 30 seconds.
	//
	// A call does not get an entry that is older than the call's own TTL, whoever
	// loaded the entry. The exception is a Get without a TTL, which goes by the
	// lifetime that the entry was stored with.
	TTL time.Duration

	// Jitter is the longest random time that is added to the lifetime.
	Jitter time.Duration

	// EmptyTTL replaces TTL for values for which Config.IsEmpty reports true. If
	// EmptyTTL is negative, those values are not stored.
	EmptyTTL time.Duration

	// FailSafe, if positive, lets the cache serve an expired or invalidated entry
	// when a load fails. It is the greatest age of such an entry, counted from when
	// the entry was loaded. A FailSafe below the lifetime is raised to the
	// lifetime.
	FailSafe time.Duration

	// Throttle is how long fail-safe keeps answering after a failed load, before
	// the cache tries another load. An invalidation ends that time early. The
	// default is 30 seconds. If Throttle is negative, every call tries a load.
	Throttle time.Duration

	// UseDefault makes fail-safe serve the value of Config.Default when it has no
	// entry to serve.
	UseDefault bool

	// SoftTimeout is how long a call waits for a load before fail-safe serves an
	// expired entry. A soft timeout never serves an invalidated entry.
	SoftTimeout time.Duration

	// HardTimeout is the longest that a call waits in any case. After that time,
	// fail-safe answers or the call returns a *TimeoutError.
	HardTimeout time.Duration

	// CancelOnTimeout cancels a load when its last caller times out. By default,
	// the load goes on and fills the cache.
	CancelOnTimeout bool

	// Inline runs the Loader on the caller's goroutine, which suits a quick Loader
	// that returns as soon as its context ends. That context then ends with the
	// caller's. If it does, one of the callers that shared the load starts another.
	// Inline has no effect on a call that has a timeout or uses L2.
	Inline bool

	// LockTimeout is how long a call waits for another caller's load before it
	// starts a load of its own. It also bounds the wait for the lock of L2.LockTTL.
	LockTimeout time.Duration

	// Eager, if between 0 and 1, is the fraction of the lifetime after which a hit
	// starts one refresh in the background.
	Eager float64

	// Pin keeps the entry from being evicted to make room. Pinned entries may take
	// half of Config.MaxBytes. Past that limit, entries are stored unpinned.
	Pin bool

	// Refresh loads and stores the value even if a fresh entry exists. The entry in
	// L2 is invalidated before the load, whether or not the load succeeds.
	Refresh bool

	// AllowStale lets Get return an expired or invalidated entry.
	AllowStale bool

	// Clone gives each caller its own copy of the value.
	Clone bool

	// Size, if positive, is the value's size in bytes, in place of Config.Size.
	Size int

	// Tags are the names by which the entry can be invalidated.
	Tags []string

	// L1 and L2 say whether the call reads and writes each level. They have no
	// effect on invalidations.
	L1, L2 Access

	// L2TTL and L2FailSafe replace TTL and FailSafe for the entry in L2.
	L2TTL, L2FailSafe time.Duration

	// L2SoftTimeout limits a read of L2 when L1 has an entry that fail-safe could
	// serve. L2HardTimeout limits every call to L2, and defaults to 250ms.
	// Calls share timers, so a call may end early by a 64th of its limit.
	//
	// A read of L2 before a load also waits no longer than half of the time that
	// its caller has left. The same holds for an invalidation.
	L2SoftTimeout, L2HardTimeout time.Duration

	// SkipL2WhenStale loads without reading L2 if L1 holds an expired entry.
	SkipL2WhenStale bool

	// L2Async returns a loaded value without waiting for L2 to store it. While too
	// many values are on their way to L2, further values are not stored there.
	L2Async bool

	// Notify is how other processes are told of a refresh or an invalidation.
	Notify Notify

	// Strict makes the call return a failure of L2 or of the Codec, as an *L2Error.
	// By default, the call goes on without L2.
	Strict bool

	// StrictOn is like Strict, for only the given kinds of failure.
	StrictOn Strictness
}

// Strictness is a set of kinds of failure, for Options.StrictOn.
type Strictness uint8

// The kinds of failure that a call can ask to have returned.
const (
	StrictStore     Strictness = 1 << iota // the Store fails to read or to write an entry
	StrictCodec                            // a value cannot be encoded, or what the Store holds cannot be decoded
	StrictBackplane                        // an invalidation does not reach the Store
)

func (o *Options) strict(kind Strictness) bool { return o.Strict || o.StrictOn&kind != 0 }

// reports tells whether o asks for an error of L2 to be returned.
func (o *Options) reports(err error) bool {
	if fault, ok := errors.AsType[*kindOfFault](err); ok {
		return o.strict(fault.kind)
	}
	return err != nil && o.strict(StrictStore)
}

// Access says whether a call reads and writes a level.
type Access uint8

// The ways to use a level.
const (
	ReadWrite Access = 0
	NoRead    Access = 1
	NoWrite   Access = 2
	Skip             = NoRead | NoWrite
)

func (a Access) reads() bool  { return a&NoRead == 0 }
func (a Access) writes() bool { return a&NoWrite == 0 }

// Notify is how other processes are told of a change.
type Notify uint8

const (
	// NotifyDefault is NotifySync for invalidations and NotifyAsync for refreshes.
	NotifyDefault Notify = iota
	// NotifySync waits until the Store has confirmed the change.
	NotifySync
	// NotifyAsync returns at once. Until the change reaches the Store, other
	// processes may still get the old entry from L2.
	NotifyAsync
	// NotifyOff invalidates the entry in L2, but not in the L1 of other processes.
	NotifyOff
)

// DefaultTTL is the lifetime of an entry whose Options give none.
const DefaultTTL = 30 * time.Second

// maxDuration keeps sums of durations from overflowing.
const maxDuration = 50 * 365 * 24 * time.Hour

func (o *Options) ttl() time.Duration { return min(cmp.Or(o.TTL, DefaultTTL), maxDuration) }
func (o *Options) throttle() time.Duration {
	return min(cmp.Or(o.Throttle, 30*time.Second), maxDuration)
}
func (o *Options) eager() bool { return o.Eager > 0 && o.Eager < 1 }

func (o *Options) l2HardTimeout() time.Duration {
	return cmp.Or(o.L2HardTimeout, 250*time.Millisecond)
}

func (o *Options) clone() Options {
	c := *o
	c.Tags = slices.Clone(o.Tags)
	return c
}

func (o *Options) validate() error {
	return rejectNegative(
		named{"TTL", int64(o.TTL)},
		named{"Jitter", int64(o.Jitter)},
		named{"FailSafe", int64(o.FailSafe)},
		named{"SoftTimeout", int64(o.SoftTimeout)},
		named{"HardTimeout", int64(o.HardTimeout)},
		named{"LockTimeout", int64(o.LockTimeout)},
		named{"Size", int64(o.Size)},
		named{"L2TTL", int64(o.L2TTL)},
		named{"L2FailSafe", int64(o.L2FailSafe)},
		named{"L2SoftTimeout", int64(o.L2SoftTimeout)},
		named{"L2HardTimeout", int64(o.L2HardTimeout)},
	)
}
