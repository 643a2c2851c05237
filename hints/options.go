// Package hints defines the options of a query, and reads them from comments
// in SQL and from DSN parameters. One table of words serves both.
package hints

import (
	"fmt"
	"reflect"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

// Off and On can be given to the fields of Options. Off turns off what a lower
// layer has set. On turns a feature on with the value that a lower layer has
// set, or else with its default. Any other negative duration counts as Off.
const (
	Off = -1
	On  = -2
)

// Switch is On, Off or, if zero, not set.
type Switch int8

// Access is On, Off, NoRead, NoWrite or, if zero, not set.
type Access int8

// The partial uses of a level.
const (
	NoRead Access = iota + 1
	NoWrite
)

// Notify is Sync, Async, Off or, if zero, not set.
type Notify int8

// Whether a call waits for other nodes to be told.
const (
	Sync Notify = iota + 1
	Async
)

// Options are the typed form of a hint. They come in layers (context over hint
// over DSN), and a field that is zero is left to the layer below. Each field's
// comment starts with its word; docs/hints.md has the details.
type Options struct {
	TTL           time.Duration // cache: the lifetime, On or Off
	FailSafe      time.Duration // failsafe: the greatest age of a fallback, On or Off
	Throttle      time.Duration // throttle: how long a fallback is served before the next try
	FallbackEmpty Switch        // fallback: zero rows when fail-safe has nothing stored
	Soft          time.Duration // soft: the wait before an expired result is served
	Hard          time.Duration // hard: the longest wait
	Background    Switch        // background: let a timed-out load fill the cache
	Eager         float64       // eager: the share of the lifetime past which a hit refreshes
	Jitter        time.Duration // jitter: the most that is added to the lifetime
	Lock          time.Duration // lock: the wait for another caller's load
	Empty         time.Duration // empty: the lifetime of zero rows, or Off
	Pin           Switch        // pin: do not evict for space
	Refresh       Switch        // refresh: load now and store
	Tags          []string      // tags: added to those of lower layers
	Invalidate    []string      // invalidate: tags to invalidate at commit; added likewise
	Track         Switch        // track: follow writes to the tables read
	Tx            Switch        // tx: use the cache in a transaction that has only read
	L1            Access        // l1: the use of memory
	L2            Access        // l2: the use of Redis
	L2TTL         time.Duration // l2_ttl: the lifetime in Redis
	L2FailSafe    time.Duration // l2_failsafe: the fail-safe age in Redis
	L2Soft        time.Duration // l2_soft: the Redis timeout with a fallback at hand
	L2Hard        time.Duration // l2_hard: the Redis timeout
	L2WhenStale   Switch        // l2_when_stale: ask Redis though memory holds an expired copy
	L2Async       Switch        // l2_async: store to Redis in the background
	Notify        Notify        // notify: how other nodes are told
	Strict        Switch        // strict: return Redis and decoding errors
}

// Over returns o with what it leaves unset taken from base.
func (o Options) Over(base Options) Options {
	for i := range words {
		words[i].inherit(&o, &base, words[i].bare)
	}
	return o
}

// Validate returns an error that names a field whose value means nothing, such
// as a Switch of 1, or On for a timeout, which has no default.
func (o Options) Validate() error {
	for i := range words {
		if !words[i].fits(&o) {
			return fmt.Errorf("the option for %q has a value that it does not take", words[i].name)
		}
	}
	return nil
}

// IsZero reports whether o sets nothing.
func (o Options) IsZero() bool { return reflect.ValueOf(&o).Elem().IsZero() }

// Core returns the options for the cache core, without tags.
func (o Options) Core() cache.Options {
	return cache.Options{
		TTL:             valueOf(o.TTL, 0),
		Jitter:          valueOf(o.Jitter, 0),
		EmptyTTL:        orOff(o.Empty),
		FailSafe:        valueOf(o.FailSafe, 24*time.Hour),
		Throttle:        orOff(o.Throttle),
		UseDefault:      o.FallbackEmpty == On,
		SoftTimeout:     valueOf(o.Soft, 0),
		HardTimeout:     valueOf(o.Hard, 0),
		CancelOnTimeout: o.Background == Off,
		LockTimeout:     valueOf(o.Lock, 0),
		Eager:           valueOf(o.Eager, 0.8),
		Pin:             o.Pin == On,
		Refresh:         o.Refresh == On,
		L1:              o.L1.core(),
		L2:              o.L2.core(),
		L2TTL:           valueOf(o.L2TTL, 0),
		L2FailSafe:      valueOf(o.L2FailSafe, 0),
		L2SoftTimeout:   valueOf(o.L2Soft, 0),
		L2HardTimeout:   valueOf(o.L2Hard, 0),
		SkipL2WhenStale: o.L2WhenStale == Off,
		L2Async:         o.L2Async == On,
		Notify:          o.Notify.core(),
		Strict:          o.Strict == On,
	}
}

// valueOf resolves On and Off for a field of the core in which zero is off.
func valueOf[T time.Duration | float64](v, on T) T {
	if v == On {
		return on
	}
	return max(v, 0)
}

// orOff resolves On and Off for a field of the core in which zero is the default.
func orOff(d time.Duration) time.Duration {
	if d == On {
		return 0
	}
	return d
}

func (a Access) core() cache.Access {
	switch a {
	case Off:
		return cache.Skip
	case NoRead:
		return cache.NoRead
	case NoWrite:
		return cache.NoWrite
	default:
		return cache.ReadWrite
	}
}

func (n Notify) core() cache.Notify {
	switch n {
	case Off:
		return cache.NotifyOff
	case Sync:
		return cache.NotifySync
	case Async:
		return cache.NotifyAsync
	default:
		return cache.NotifyDefault
	}
}
