package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"
)

// Loader reads a value from its source.
//
// Its context carries the values of the context of the caller that started the
// load. The context ends only when no caller needs the load any more. So a Loader
// may still run after that caller has returned. [Options.Inline] changes that.
type Loader[V any] func(ctx context.Context, load *Load[V]) (V, error)

// Load gives a Loader access to the previous entry, and control over the new one.
// It must not be used after the Loader has returned.
type Load[V any] struct {
	// Options starts as a copy of the caller's options. The Loader may change how
	// its value is stored: the lifetimes, FailSafe, Tags, Pin, Size, Clone, and
	// whether a level is written. A Loader that fails may change Throttle, for
	// example to follow a Retry-After header.
	Options Options

	// Conditions invalidate the value when any one of them is met. They apply in
	// addition to Options.Tags.
	Conditions []Condition

	// Validator identifies the state of the source, as an ETag, a row version or a
	// time of change does. It starts as the validator of the previous value. The
	// cache stores it with the new value.
	Validator string

	run      *run[V]
	previous *entry[V]
}

// Previous returns the value that this load replaces, if the cache still holds it.
// The Loader can keep that value and its tags by returning ErrNotModified. The
// cache holds a value that has a Validator for at least one more lifetime after
// the value expires.
func (l *Load[V]) Previous() (V, bool) {
	if l.previous == nil {
		var zero V
		return zero, false
	}
	value, err := l.run.valueOf(l.previous, &l.Options)
	return value, err == nil
}

// LoadReason says why a Loader is called.
type LoadReason uint8

// The reasons for a load.
const (
	LoadMissing     LoadReason = iota // the cache holds no previous value
	LoadExpired                       // the previous value has outlived its lifetime, or is being refreshed
	LoadInvalidated                   // the previous value has been invalidated
	LoadEager                         // the previous value is fresh, and a hit has started a background refresh
)

// Reason returns why the value is being loaded.
func (l *Load[V]) Reason() LoadReason {
	switch {
	case l.run.f.replace != nil:
		return LoadEager
	case l.previous == nil:
		return LoadMissing
	case l.run.invalid(l.previous):
		return LoadInvalidated
	}
	return LoadExpired
}

// Expect declares tags that the Loader may add to Options.Tags. Call it before
// reading the source.
//
// It is safe to add a tag that was not declared. But if anything is invalidated
// during the load, L2 then treats that tag as invalidated too.
func (l *Load[V]) Expect(tags ...string) {
	l.run.watch(l.run.f, tags)
	l.run.note(tags)
}

// Generation returns a token that changes whenever everything in L2 is
// invalidated. It returns "" if the load does not use L2.
//
// A Loader that keeps state of its own can compare tokens to learn that this state
// is out of date, even before the Backplane delivers the invalidation.
func (l *Load[V]) Generation() string {
	if l.run.noted == nil {
		return ""
	}
	return l.run.noted.all
}

// run is the state of the goroutine that flies a flight.
type run[V any] struct {
	*Cache[V]
	f *flight[V]

	noted   *noted // versions in L2 from before the load; nil if L2 is not in use
	noteErr error
	unlock  func()
	record  *record // what is to be stored in L2
}

// fly runs a flight to its end, whatever the loader does.
func (c *Cache[V]) fly(f *flight[V]) {
	r := &f.run
	r.Cache, r.f = c, f
	var e *entry[V]
	err := errLoaderExit
	defer func() {
		if recovered := recover(); recovered != nil {
			e, err = nil, &PanicError{Value: fmt.Sprint(recovered), Stack: debug.Stack()}
		}
		c.land(f, e, err)
		r.end()
	}()
	e, err = r.obtain()
}

// end shares the value of a flight that has landed, in the background if its caller does not wait for that.
func (r *run[V]) end() {
	if !r.f.o.L2Async || r.record == nil {
		r.finish()
		return
	}
	size := int64(len(r.record.Value))
	if !r.l2.admit(size, r.config.MaxBytes/4) {
		r.record = nil
		r.finish()
		return
	}
	go func() {
		defer r.l2.dismiss(size)
		r.finish()
	}()
}

func (r *run[V]) finish() {
	f := r.f
	if f.usesL2 {
		f.storeErr = r.share()
		f.stored.Open()
	}
	f.cancel()
	r.loading.Done()
}

func (r *run[V]) obtain() (*entry[V], error) {
	if r.f.usesL2 {
		if e, err := r.readShared(); e != nil || err != nil {
			return e, err
		}
	}
	if r.f.load == nil {
		return nil, ErrNotFound
	}

	// The flight has no further use for its copy of the tags.
	l := &Load[V]{Options: r.f.o, run: r, previous: r.previous()}
	if l.previous != nil {
		l.Validator = l.previous.extra().validator
	}
	value, err := r.callLoader(l)
	if err != nil {
		if l.Options.Throttle != r.f.o.Throttle {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.f.throttle = l.Options.throttle()
		}
		return nil, err
	}
	if err := l.Options.validate(); err != nil {
		return nil, err
	}
	if r.f.o.reports(r.noteErr) {
		return nil, &L2Error{r.noteErr}
	}
	return r.newEntry(value, l)
}

// previous returns the newest entry held for the key, fresh or not.
func (r *run[V]) previous() *entry[V] {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.f.removed && r.usable(r.f.fallback) {
		return r.f.fallback
	}
	if e := r.memory.peek(r.f.key); r.f.o.L1.reads() && r.usable(e) {
		return e
	}
	return nil
}

func (r *run[V]) callLoader(l *Load[V]) (value V, err error) {
	err = errLoaderExit // stands if the loader does not return
	defer func() {
		if errors.Is(err, ErrPostponed) {
			return
		}
		r.events.emit(EventLoad, r.f.key, err)
		if err != nil {
			r.events.loadErrors.Add(1)
		}
	}()
	value, err = r.f.load(r.f.ctx, l)
	if !errors.Is(err, ErrNotModified) {
		return value, err
	}
	if l.previous == nil {
		return value, errNoPrevious
	}
	tags := make([]string, len(l.previous.tags))
	for i, v := range l.previous.tags {
		tags[i] = v.tag
	}
	plain, conditions := l.previous.layout.split(tags)
	l.Options.Tags, l.Conditions = append(plain, l.Options.Tags...), append(conditions, l.Conditions...)
	l.Options.Clone = l.Options.Clone || l.previous.cloned
	return r.valueOf(l.previous, &l.Options)
}

// newEntry makes the entry for a loaded value, and its record for L2.
func (r *run[V]) newEntry(value V, l *Load[V]) (*entry[V], error) {
	f, o := r.f, &l.Options
	tags, layout := layOut(o.Tags, l.Conditions)
	ttl, l2TTL := r.lifetimes(value, o)
	now := r.now()
	e := &entry[V]{
		key:       f.key,
		tags:      r.watch(f, tags),
		layout:    layout,
		since:     f.since,
		flight:    f.id,
		loadedAt:  now,
		expiresAt: now + ttl,
		askedTTL:  f.o.ttl(),
		size:      overhead(f.key, tags, layout),
		pinned:    o.Pin,
	}
	x := extras{validator: l.Validator}
	if o.FailSafe != f.o.FailSafe {
		x.maxAge = max(o.FailSafe, 1)
	}
	enc := &encoded[V]{codec: r.config.Codec, value: value}
	if err := r.fill(e, x, enc, o); err != nil {
		return nil, err
	}
	if ttl > 0 && o.L1.writes() {
		e.keepUntil.Store(int64(now + retention(ttl, o.FailSafe, x.validator)))
	}

	if r.l2 == nil || ttl == 0 || !o.L2.writes() || r.noted == nil {
		return e, nil
	}
	data, err := enc.bytes()
	if err != nil {
		r.noteErr = codecFault(r.l2.report(f.key, err))
		return e, nil
	}
	r.record = &record{
		Lifetime:  l2TTL,
		AskedTTL:  e.askedTTL,
		MaxAge:    x.maxAge,
		Validator: x.validator,
		Tags:      tags,
		Layout:    layout,
		Value:     data,
		keep:      retention(l2TTL, cmp.Or(o.L2FailSafe, o.FailSafe), x.validator),
	}
	return e, nil
}

// retention is how long an entry is of some use.
func retention(ttl, failSafe time.Duration, validator string) time.Duration {
	if validator != "" {
		ttl *= 2
	}
	return min(max(ttl, failSafe), 2*maxDuration)
}
