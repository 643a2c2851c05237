package cache

import (
	"cmp"
	"errors"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// failure is the last load of an entry's key, if that failed or timed out.
type failure struct {
	at    time.Duration
	since uint64 // the version clock before that load
	cause error

	throttle time.Duration // set by the loader, over the readers' Throttle
}

// throttled returns the cause of a failure that is too recent for r to load
// again, or nil. A later invalidation ends the throttle: the source has taken
// a write, so it is worth another try.
func (c *Cache[V]) throttled(e *entry[V], r *request[V], now time.Duration) error {
	last := e.failure.Load()
	if last == nil || r.load == nil || r.o.FailSafe <= 0 || now >= last.at+cmp.Or(last.throttle, r.o.throttle()) ||
		c.versions.movedSince(last.since, e.tags) {
		return nil
	}
	if e.placeholder && c.versions.clock.Load() != last.since {
		return nil // its tags are not known, so any invalidation counts
	}
	// That another caller would not wait is no reason to hide a write from r.
	if timeout, ok := errors.AsType[*TimeoutError](last.cause); ok && (e.placeholder || c.invalid(e)) &&
		(r.o.HardTimeout == 0 || r.o.HardTimeout > timeout.After) {
		return nil
	}
	return last.cause
}

func (c *Cache[V]) covers(o *Options, err error) bool {
	if _, strict := errors.AsType[*L2Error](err); strict || o.FailSafe <= 0 {
		return false
	}
	return c.config.FailSafeOn == nil || c.config.FailSafeOn(err)
}

// isFallback reports whether e is young enough to be served stale under o.
func (c *Cache[V]) isFallback(e *entry[V], o *Options) bool {
	return c.usable(e) && c.now() < e.fallbackUntil(o)
}

func (c *Cache[V]) canStandIn(e *entry[V], o *Options) bool {
	return o.UseDefault || c.isFallback(e, o)
}

// fallback returns the newest entry that r may be served stale, or nil.
func (c *Cache[V]) fallback(r *request[V], f *flight[V]) (*entry[V], Source) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var local *entry[V]
	if e := c.memory.peek(r.key); r.o.L1.reads() && c.isFallback(e, r.o) {
		local = e
	}
	if !f.removed && c.isFallback(f.fallback, r.o) && (local == nil || local.loadedAt <= f.fallback.loadedAt) {
		return f.fallback, FromL2
	}
	return local, FromL1
}

// failSafe answers a request whose flight gave err, with e if that is allowed.
func (c *Cache[V]) failSafe(r *request[V], f *flight[V], e *entry[V], source Source, err error) (V, Info, error) {
	if errors.Is(err, ErrPostponed) {
		return fail[V](err)
	}
	if r.load == nil && r.o.AllowStale && e != nil {
		return c.standIn(r, e, source, nil)
	}
	if r.load == nil || !c.covers(r.o, err) || !c.canStandIn(e, r.o) {
		c.events.emit(EventMiss, r.key, err)
		return fail[V](err)
	}
	c.startThrottle(r, f, err)
	c.events.emit(EventFailSafe, r.key, err)
	if _, timedOut := errors.AsType[*TimeoutError](err); !timedOut {
		c.log.Log(c.config.LogLevels.FailSafe, "cache: a load failed; serving a stale or default value", logs.Err(err))
	}
	return c.standIn(r, e, source, err)
}

// standIn serves e marked stale, or the default if e is of no use. Without a
// default, the caller has found e usable.
func (c *Cache[V]) standIn(r *request[V], e *entry[V], source Source, cause error) (V, Info, error) {
	c.events.emit(EventStaleHit, r.key, cause)
	if !r.o.UseDefault || c.isFallback(e, r.o) {
		return c.serve(e, r.o, Info{Source: source, Stale: true, Cause: cause})
	}
	var value V
	if r.fallback != nil {
		value = *r.fallback
	} else if c.config.Default != nil {
		value = c.config.Default(r.key)
	}
	return value, Info{Source: FromDefault, Stale: true, Cause: cause}, nil
}

func (c *Cache[V]) startThrottle(r *request[V], f *flight[V], cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	throttle := cmp.Or(f.throttle, r.o.throttle())
	if f.outdated || f.removed || !r.o.L1.writes() || throttle < 0 {
		return
	}
	now := c.now()
	e := c.memory.peek(r.key)
	if !c.usable(e) {
		e = &entry[V]{key: r.key, placeholder: true, since: f.since, size: overhead(r.key, nil, nil)}
		e.keepUntil.Store(int64(now + throttle))
		c.memory.set(e)
	} else if e.flight > f.id || e == f.result {
		return // a load has succeeded since
	}
	e.failure.Store(&failure{at: now, since: f.since, cause: cause, throttle: f.throttle})
}
