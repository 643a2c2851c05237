package cache

import (
	"cmp"
	"context"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// await waits for a flight under the request's own context and timeouts.
func (c *Cache[V]) await(r *request[V], w waiter[V]) (V, Info, error) {
	if w.done.IsOpen() && r.o.HardTimeout == 0 { // as when it has run on this goroutine
		return c.outcome(r, w, nil)
	}
	o, elapsed := r.o, c.now()-r.started
	hard := after(o.HardTimeout > 0, o.HardTimeout-elapsed)
	soft := after(o.SoftTimeout > 0 && o.FailSafe > 0 && !o.Refresh && r.load != nil, o.SoftTimeout-elapsed)
	lock := after(o.LockTimeout > 0 && !w.owner, o.LockTimeout)
	var fetched <-chan struct{}

	for softPassed := false; ; {
		select {
		case <-w.done.Opened():
			return c.outcome(r, w, hard)
		case <-r.ctx.Done():
			c.leave(w.flight, false)
			return fail[V](r.ctx.Err())
		case <-hard:
			e, source := c.fallback(r, w.flight)
			return c.timeOut(r, w, e, source, o.HardTimeout)
		case <-lock:
			c.leave(w.flight, false)
			r.solo = true
			return fail[V](errStartOver)
		case <-w.leaveAt:
			c.leave(w.flight, false)
			return fail[V](errStartOver)
		case <-soft:
			if softPassed = true; w.usesL2 {
				fetched = w.fetched.Opened() // L2 may yet bring something to serve
			}
		case <-fetched:
			fetched = nil
		}
		if e, source := c.fallback(r, w.flight); softPassed && e != nil && !c.invalid(e) &&
			c.covers(o, &TimeoutError{After: o.SoftTimeout}) {
			return c.timeOut(r, w, e, source, o.SoftTimeout)
		}
	}
}

// after returns a channel that is ready in d, or never.
func after(enabled bool, d time.Duration) <-chan time.Time {
	if !enabled {
		return nil
	}
	return time.After(d)
}

func (c *Cache[V]) timeOut(r *request[V], w waiter[V], e *entry[V], source Source, limit time.Duration) (V, Info, error) {
	if w.done.IsOpen() {
		return c.outcome(r, w, time.After(0))
	}
	c.leave(w.flight, !r.o.CancelOnTimeout)
	err := &TimeoutError{After: limit}
	c.events.emit(EventTimeout, r.key, err)
	c.log.Log(c.config.LogLevels.Timeout, "cache: a load timed out", logs.Err(err))
	return c.failSafe(r, w.flight, e, source, err)
}

// outcome gives a request its share of a flight that has landed.
func (c *Cache[V]) outcome(r *request[V], w waiter[V], hard <-chan time.Time) (V, Info, error) {
	switch {
	case w.err != nil && c.closed.Load():
		return fail[V](ErrClosed)
	case w.cutShort: // by an inline caller's context, which may be r's
		return fail[V](cmp.Or(r.ctx.Err(), errStartOver))
	case w.doubtful && w.clock > w.since:
		// The flight learned of a tag only after this caller had joined it, and that tag
		// may have been invalidated before the caller came. An error may be out of date too.
		r.solo = true
		return fail[V](errStartOver)
	case w.err != nil:
		e, source := c.fallback(r, w.flight)
		return c.failSafe(r, w.flight, e, source, w.err)
	}
	if w.result.fromL2 {
		c.events.emit(EventL2Hit, r.key, nil)
		return c.serve(w.result, r.o, Info{Source: FromL2})
	}
	c.events.emit(EventMiss, r.key, nil)
	if w.owner && w.usesL2 && !r.o.L2Async {
		select {
		case <-w.stored.Opened():
			if r.o.reports(w.storeErr) {
				return fail[V](&L2Error{w.storeErr})
			}
		case <-hard:
		case <-r.ctx.Done():
		}
	}
	return c.serve(w.result, r.o, Info{Source: FromLoader})
}

// detached is context.WithoutCancel, which allocates even where there is nothing to take away.
func detached(ctx context.Context) context.Context {
	if ctx.Done() == nil {
		return ctx
	}
	return context.WithoutCancel(ctx)
}
