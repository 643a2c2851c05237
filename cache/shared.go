package cache

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// This file holds a flight's dealings with L2: reading it before the load,
// and writing it afterwards.

// noted holds the Store's versions as they were before a load.
type noted struct {
	purge, all, key, sequence string
	tags                      set
	versions                  []string // of tags, in their order
}

func (n *noted) add(tags []string, got Fetched) {
	known := len(n.versions)
	n.tags.add(tags...)
	n.versions = append(n.versions, make([]string, len(n.tags.list)-known)...)
	for i, tag := range tags {
		n.versions[n.tags.place(tag)] = got.TagVersions[i]
	}
}

// of returns the version of a tag that has been noted.
func (n *noted) of(tag string) *string { return &n.versions[n.tags.place(tag)] }

func (n *noted) missing(tags []string) []string {
	var missing []string
	for _, tag := range tags {
		if !n.tags.has(tag) {
			missing = append(missing, tag)
		}
	}
	return missing
}

// readShared returns a fresh entry from L2, if there is one. Otherwise it
// leaves the versions noted for the load.
func (r *run[V]) readShared() (*entry[V], error) {
	f, o := r.f, &r.f.o
	local := r.previous()
	reads := o.L2.reads() && !o.Refresh && (!o.SkipL2WhenStale || local == nil || f.replace != nil)
	timeout := o.l2HardTimeout()
	if o.L2SoftTimeout > 0 && o.FailSafe > 0 && r.isFallback(local, o) {
		timeout = min(timeout, o.L2SoftTimeout)
	}

	var e *entry[V]
	var err error
	func() {
		defer f.fetched.Open()
		if reads || o.L2.writes() && f.load != nil {
			e, err = r.fetch(reads, timeout)
		}
	}()
	if e == nil && err == nil && reads && o.L2.writes() && f.load != nil && r.config.L2.LockTTL > 0 {
		e, err = r.takeTurn(timeout)
	}
	if o.reports(err) {
		return nil, &L2Error{err}
	}
	return e, nil
}

// fetch notes the versions and, if withValue is set, judges the shared entry.
func (r *run[V]) fetch(withValue bool, timeout time.Duration) (*entry[V], error) {
	f := r.f
	owed := r.config.Group.debts()
	got, err := r.l2.fetchWithin(f.ctx, f.timeLeft, f.key, f.o.Tags, withValue, timeout)
	if err != nil {
		return nil, err
	}
	r.noted = &noted{purge: got.PurgeVersion, all: got.AllVersion, key: got.KeyVersion, sequence: got.Sequence}
	r.noted.add(f.o.Tags, got)
	if got.Value == nil {
		return nil, nil
	}

	rec, err := decodeRecord(f.key, got.Value)
	if err != nil {
		return nil, codecFault(r.l2.report(f.key, err))
	}
	invalid, gone := owed.verdict(f.key)
	if gone || rec.PurgeVersion != got.PurgeVersion {
		return nil, nil
	}
	if r.note(rec.Tags); r.noted == nil {
		return nil, r.noteErr
	}
	moved := func(i int) bool { return *r.noted.of(rec.Tags[i]) != rec.TagVersions[i] || owed.reach(rec.Tags[i]) }
	invalid = invalid || rec.AllVersion != got.AllVersion || rec.KeyVersion != got.KeyVersion ||
		len(rec.TagVersions) != len(rec.Tags) || rec.Layout.met(len(rec.Tags), moved)
	return r.promote(rec, got.Age, invalid)
}

// note adds the Store's versions of tags to those noted. If that fails, the
// flight goes on without L2.
func (r *run[V]) note(tags []string) (sequence string) {
	if r.noted == nil {
		return ""
	}
	missing := r.noted.missing(tags)
	if len(missing) == 0 {
		return r.noted.sequence
	}
	got, err := r.l2.fetch(r.f.ctx, r.f.key, missing, false, r.f.o.l2HardTimeout())
	if err != nil {
		r.noted, r.noteErr = nil, err
		return ""
	}
	r.noted.add(missing, got)
	return got.Sequence
}

// promote makes an entry of a record, with its original age and no more than
// its remaining lifetime. It returns the entry if it is fresh, and otherwise
// keeps it as the flight's fallback.
func (r *run[V]) promote(rec *record, age time.Duration, invalid bool) (*entry[V], error) {
	f, o := r.f, &r.f.o
	now := r.now()
	e := &entry[V]{
		key:      f.key,
		tags:     r.watch(f, rec.Tags),
		layout:   rec.Layout,
		since:    f.since,
		flight:   f.id,
		loadedAt: now - min(max(age, 0), 2*maxDuration),
		askedTTL: rec.AskedTTL,
		size:     overhead(f.key, rec.Tags, rec.Layout),
		pinned:   o.Pin,
		fromL2:   true,
	}
	x := extras{validator: strings.Clone(rec.Validator), maxAge: rec.MaxAge}
	e.expiresAt = e.loadedAt + rec.Lifetime
	e.setExtra(x) // worthKeeping reads them
	e.outdated.Store(invalid)
	// An eager refresh is served only by what does not itself need one.
	fresh := r.fresh(e, o, now) && (f.replace == nil || e.loadedAt > f.replace.loadedAt && now < e.eagerAt(o))
	if !fresh && (f.replace != nil || !r.worthKeeping(e)) {
		return nil, nil
	}

	value, err := r.decode(rec.Value)
	if err != nil {
		return nil, codecFault(r.l2.report(f.key, fmt.Errorf("decoding a value: %w", err)))
	}
	enc := &encoded[V]{codec: r.config.Codec, value: value}
	if o.Clone {
		enc.data = slices.Clone(rec.Value)
	}
	if err := r.fill(e, x, enc, o); err != nil {
		return nil, err
	}
	if fresh && o.L2TTL > 0 {
		e.expiresAt = min(e.expiresAt, now+o.ttl(), now+cmp.Or(rec.AskedTTL, maxDuration))
	}
	e.keepUntil.Store(int64(max(e.loadedAt+retention(e.expiresAt-e.loadedAt, 0, x.validator), 1)))
	e.keepFor(o)
	if fresh {
		return e, nil
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	f.fallback = e
	if old := r.memory.peek(f.key); old == nil || !r.fresh(old, o, now) {
		r.keep(f, e)
	}
	return nil, nil
}

// worthKeeping reports whether a stale entry from L2 adds to what L1 holds.
func (r *run[V]) worthKeeping(e *entry[V]) bool {
	o := &r.f.o
	wanted := e.extra().validator != "" || (o.FailSafe > 0 || o.AllowStale) && r.isFallback(e, o)
	// The shared copy of the very same load seems a little younger, as its age
	// counts from when it was stored.
	local := r.previous()
	return wanted && (local == nil || !r.isFallback(local, o) || e.loadedAt > local.loadedAt+o.l2HardTimeout())
}

// takeTurn waits until this process holds the key's lock, another has stored a
// fresh entry, or the lock's holder has had its time, of which the caller grants
// at most its LockTimeout. A lock that fails only costs an extra load.
func (r *run[V]) takeTurn(timeout time.Duration) (*entry[V], error) {
	f, ttl := r.f, r.config.L2.LockTTL
	locker := r.config.L2.Store.(Locker)
	giveUp := r.now() + min(ttl, cmp.Or(f.o.LockTimeout, ttl))
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		var unlock func(context.Context) error
		err := r.l2.call(f.ctx, f.key, timeout, func(ctx context.Context) (err error) {
			unlock, err = locker.TryLock(ctx, f.key, ttl)
			return err
		})
		if err != nil {
			return nil, err
		}
		if unlock != nil {
			r.unlock = func() { _ = r.l2.call(context.WithoutCancel(f.ctx), f.key, timeout, unlock) }
		} else if r.now() >= giveUp || !sleep(f.ctx, pause) {
			return nil, nil
		}
		// The last holder may have stored its value just before it let go.
		if e, err := r.fetch(true, timeout); e != nil || err != nil || unlock != nil || r.now() >= giveUp {
			return e, err
		}
	}
}

// share stores a landed flight's value in L2, and tells other processes if it
// replaces one that they may hold.
func (r *run[V]) share() error {
	if r.unlock != nil {
		defer r.unlock()
	}
	f := r.f
	if f.result == nil || f.result.fromL2 || !f.o.L2.writes() {
		return nil
	}
	stored, err := r.put()
	var inv Invalidation
	switch keys := []string{f.key}; {
	case f.o.Notify == NotifyOff:
		return err
	case stored && (f.o.Refresh || f.replace != nil):
		inv.Refreshed = keys
	case f.o.Refresh:
		inv.Expired = keys
	default:
		return err
	}
	lane := r.l2.laneFor(&inv)
	if f.o.Notify != NotifySync {
		lane.enqueue(&inv)
	} else if sendErr := lane.send(f.ctx, lane.outbox.begin(&inv), f.o.l2HardTimeout(), 0); sendErr != nil && !f.o.reports(err) {
		return &kindOfFault{sendErr, StrictBackplane}
	}
	return err
}

func (r *run[V]) put() (stored bool, err error) {
	f, rec := r.f, r.record
	if rec == nil || r.noted == nil || f.outdated {
		return false, r.noteErr
	}
	// Tags that the loader named only after reading have no version from
	// before. The present ones will do if nothing has been invalidated since.
	// If not, they are stored as moved. Where that makes the record invalid it
	// is still a fail-safe, and tells the next load which tags to note.
	late := r.noted.missing(rec.Tags)
	sequence := r.note(late)
	if r.noted == nil {
		return false, r.noteErr
	}
	rec.PurgeVersion, rec.AllVersion, rec.KeyVersion = r.noted.purge, r.noted.all, r.noted.key
	if sequence != r.noted.sequence {
		for _, tag := range late {
			*r.noted.of(tag) = ""
		}
	}
	rec.TagVersions = make([]string, len(rec.Tags))
	for i, tag := range rec.Tags {
		rec.TagVersions[i] = *r.noted.of(tag)
	}
	item := Item{Value: rec.encode(f.key), Keep: rec.keep, KeyVersion: rec.KeyVersion, Tags: rec.Tags, Async: f.o.L2Async}
	err = r.l2.call(f.ctx, f.key, f.o.l2HardTimeout(), func(ctx context.Context) error {
		return r.config.L2.Store.Put(ctx, f.key, item)
	})
	return err == nil, err
}
