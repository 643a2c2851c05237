package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// Info says where a value came from.
type Info struct {
	Source Source
	// Stale is set if the value is expired, is invalidated, or is the default
	// value.
	Stale bool
	// Age is the time since the value was loaded.
	Age time.Duration
	// Cause is the error or timeout because of which a stale value was served.
	Cause error
}

// Source is the origin of a value.
type Source uint8

// The origins of a value.
const (
	FromLoader Source = iota
	FromL1
	FromL2
	FromDefault
)

func (s Source) String() string {
	if s > FromDefault {
		return fmt.Sprintf("Source(%d)", uint8(s))
	}
	return [...]string{"loader", "L1", "L2", "default"}[s]
}

// GetOrLoad returns the value of key. It calls load if neither level has a fresh
// value. If o is nil, Config.Defaults applies.
//
// Concurrent calls for a key share one load, and get its value or its error. Each
// call waits under its own context and timeouts.
func (c *Cache[V]) GetOrLoad(ctx context.Context, key string, load Loader[V], o *Options) (V, Info, error) {
	r := c.newRequest(ctx, key, load, c.orDefaults(o))
	return c.getOrLoad(&r)
}

// GetOrLoadWithDefault is like GetOrLoad, with a default value for this call. It
// returns fallback, marked stale, if the load fails or times out and fail-safe has
// nothing to serve. The caller need not set Options.UseDefault or
// Options.FailSafe.
func (c *Cache[V]) GetOrLoadWithDefault(ctx context.Context, key string, load Loader[V], fallback V, o *Options) (V, Info, error) {
	own := *c.orDefaults(o)
	own.UseDefault, own.FailSafe = true, cmp.Or(own.FailSafe, own.ttl())
	r := c.newRequest(ctx, key, load, &own)
	r.fallback = &fallback
	return c.getOrLoad(&r)
}

func (c *Cache[V]) getOrLoad(r *request[V]) (V, Info, error) {
	if r.load == nil {
		return fail[V](errors.New("cache: the loader is nil"))
	} else if r.o.Refresh {
		c.supersede(r)
	}
	return c.call(r)
}

// Get returns the value of key from either level, or ErrNotFound. If o is nil or
// has no TTL, Get goes by the lifetime that the value was stored with.
func (c *Cache[V]) Get(ctx context.Context, key string, o *Options) (V, Info, error) {
	lookup := *c.orDefaults(o)
	if o == nil || o.TTL == 0 {
		lookup.TTL = maxDuration
	}
	lookup.Refresh, lookup.Eager, lookup.UseDefault = false, 0, false
	r := c.newRequest(ctx, key, nil, &lookup)
	return c.call(&r)
}

// Peek returns a fresh value from L1, and its age. It is the fast path of
// GetOrLoad, for callers that want to avoid allocating a key and a Loader.
//
// Peek reports false if L1 has no fresh value, or if an eager refresh is due. Call
// GetOrLoad in that case.
func (c *Cache[V]) Peek(key []byte, o *Options) (value V, age time.Duration, ok bool) {
	o = c.orDefaults(o)
	if o.Refresh || !o.L1.reads() {
		return value, 0, false
	}
	// The clock comes first. To read it stalls the processor, which could otherwise
	// fetch the entry's key and its value from memory side by side.
	now, e := c.now(), c.memory.getBytes(key)
	if e == nil || !c.fresh(e, o, now) || e.eagerDue(o, now) {
		return value, 0, false
	}
	value, err := c.valueOf(e, o)
	if err != nil {
		return value, 0, false
	}
	e.keepFor(o)
	c.events.emit(EventHit, e.key, nil)
	return value, max(now-e.loadedAt, 0), true
}

// Inspect returns the value of key if L1 has a fresh one. Unlike Peek, it does not
// count a hit or emit an event. It never starts a refresh.
func (c *Cache[V]) Inspect(key []byte, o *Options) (value V, ok bool) {
	o = c.orDefaults(o)
	e := c.memory.getBytes(key)
	if e == nil || !c.fresh(e, o, c.now()) {
		return value, false
	}
	value, err := c.valueOf(e, o)
	return value, err == nil
}

// request is one call of Get or GetOrLoad.
type request[V any] struct {
	ctx      context.Context
	key      string
	load     Loader[V] // nil for Get
	o        *Options
	started  time.Duration
	fallback *V   // in place of Config.Default
	solo     bool // another caller's load has let it down
}

func (c *Cache[V]) newRequest(ctx context.Context, key string, load Loader[V], o *Options) request[V] {
	return request[V]{ctx: ctx, key: key, load: load, o: o, started: c.now(), solo: o.Refresh || load == nil}
}

// timeLeft is the time until r's deadline or hard timeout, or zero if it has neither.
func (r *request[V]) timeLeft(now time.Duration) time.Duration {
	left := timeLeft(r.ctx)
	if hard := r.started + r.o.HardTimeout - now; r.o.HardTimeout > 0 && (left == 0 || hard < left) {
		return max(hard, 1)
	}
	return left
}

// errStartOver tells a request to look again.
var errStartOver = errors.New("cache: start over")

func (c *Cache[V]) call(r *request[V]) (V, Info, error) {
	if err := r.o.validate(); err != nil {
		return fail[V](err)
	}
	for {
		value, info, err := c.attempt(r)
		if !errors.Is(err, errStartOver) {
			return value, info, err
		}
	}
}

func (c *Cache[V]) attempt(r *request[V]) (V, Info, error) {
	var seen *entry[V]
	if r.o.L1.reads() && !r.o.Refresh {
		seen = c.memory.get(r.key)
	}
	if seen != nil {
		now := c.now()
		if c.fresh(seen, r.o, now) {
			if seen.eagerDue(r.o, now) {
				c.refreshEagerly(r, seen)
			}
			c.events.emit(EventHit, r.key, nil)
			return c.serve(seen, r.o, Info{Source: FromL1})
		}
		if cause := c.throttled(seen, r, now); cause != nil && c.canStandIn(seen, r.o) {
			return c.standIn(r, seen, FromL1, cause)
		}
	}
	if err := r.ctx.Err(); err != nil {
		return fail[V](err)
	}
	if c.feeds.starting.Load() > 0 {
		c.feeds.awaitStart(r.ctx, r.timeLeft(c.now())/2)
	}
	w, err := c.board(r, seen)
	if err != nil {
		return fail[V](err)
	}
	return c.await(r, w)
}

func (c *Cache[V]) serve(e *entry[V], o *Options, info Info) (V, Info, error) {
	value, err := c.valueOf(e, o)
	if err != nil {
		return fail[V](err)
	}
	e.keepFor(o)
	if info.Source != FromLoader {
		info.Age = c.now() - e.loadedAt
	}
	return value, info, nil
}

func fail[V any](err error) (V, Info, error) {
	var zero V
	return zero, Info{}, err
}
