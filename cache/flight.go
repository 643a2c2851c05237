package cache

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/latch"
	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// flight is one attempt to get a key from L2 or from its loader, shared by the
// callers that wait for it.
type flight[V any] struct {
	key     string
	id      uint64
	since   uint64  // the version clock at the start
	o       Options // of the caller that started it
	load    Loader[V]
	replace *entry[V] // the fresh entry that an eager refresh renews

	timeLeft time.Duration // for L2 and the load, to the caller that started it; zero for no limit

	ctx      context.Context
	cancel   context.CancelFunc
	deadline time.Duration // from then on it takes no waiters and is no background load

	usesL2  bool
	fetched latch.Latch // L2 has been read
	done    latch.Latch // result or err is set
	stored  latch.Latch // storeErr is set

	run run[V]

	result   *entry[V]
	err      error
	storeErr error
	cutShort bool // it has failed after its context had ended

	// Guarded by Cache.mu.
	older      *flight[V] // the next one for its key
	waiters    int
	tags       []*version
	throttle   time.Duration // if its loader has failed and has changed that
	fallback   *entry[V]     // a stale entry from L2
	background bool          // it goes on without waiters
	timer      *time.Timer   // ends that at the deadline; most flights never need one
	overdue    chan struct{} // closed by the timer
	sealed     bool          // it takes no more waiters
	outdated   bool          // its key was expired or removed after it started
	removed    bool          // its key was removed: nothing of it is stored
	doubtful   bool          // a tag had moved already when the flight learned of it
}

// waiter is a request's place on a flight.
type waiter[V any] struct {
	*flight[V]
	owner   bool
	clock   uint64          // the version clock when it boarded
	leaveAt <-chan struct{} // the flight's overdue, if it found the flight in the background
}

// board joins a flight for r or starts one. seen is what r found in L1.
func (c *Cache[V]) board(r *request[V], seen *entry[V]) (waiter[V], error) {
	c.mu.Lock()
	if c.closed.Load() {
		c.mu.Unlock()
		return waiter[V]{}, ErrClosed
	}
	if r.o.L1.reads() && !r.o.Refresh {
		if e := c.memory.peek(r.key); e != nil && e != seen && c.fresh(e, r.o, c.now()) {
			c.mu.Unlock()
			return waiter[V]{}, errStartOver // a load has ended in the meantime
		}
	}
	if f := c.joinable(r); f != nil {
		f.waiters++
		w := waiter[V]{flight: f, clock: c.versions.clock.Load(), leaveAt: f.overdue}
		c.mu.Unlock()
		return w, nil
	}
	inline, loading := c.runsInline(r), r.ctx
	if !inline {
		loading = detached(r.ctx)
	}
	f := c.newFlight(loading, r)
	if f.waiters = 1; r.load != nil && f.usesL2 {
		f.timeLeft = r.timeLeft(c.now())
	}
	c.mu.Unlock()

	if inline {
		c.fly(f)
	} else {
		go func() {
			growStack()
			c.fly(f)
		}()
	}
	return waiter[V]{flight: f, owner: true}, nil
}

// growStack has Go enlarge a new goroutine's stack now, while there are hardly any
// frames to copy. In the depths of a driver that would take several times as long.
//
//go:noinline
func growStack() {
	var room [8 << 10]byte
	runtime.KeepAlive(&room)
}

// runsInline reports whether r's load needs no goroutine of its own: nothing can
// make r leave before the load has ended, or r has asked that the load end then.
func (c *Cache[V]) runsInline(r *request[V]) bool {
	return r.o.SoftTimeout == 0 && r.o.HardTimeout == 0 && (r.ctx.Done() == nil || r.o.Inline && !c.usesL2(r.o))
}

func (c *Cache[V]) usesL2(o *Options) bool { return c.l2 != nil && o.L2 != Skip }

// joinable returns the newest flight whose outcome r can use. The caller holds c.mu.
func (c *Cache[V]) joinable(r *request[V]) *flight[V] {
	if r.solo {
		return nil
	}
	for f := c.flights[r.key]; f != nil; f = f.older {
		sameAnswer := f.o.ttl() == r.o.ttl() && f.o.L2TTL == r.o.L2TTL && f.o.L2 == r.o.L2 && f.o.Strict == r.o.Strict && f.o.StrictOn == r.o.StrictOn
		if sameAnswer && c.open(f) && !f.outdated && !c.versions.movedSince(f.since, f.tags) {
			return f
		}
	}
	return nil
}

// open reports whether f may still get waiters or go on without any. The caller holds c.mu.
func (c *Cache[V]) open(f *flight[V]) bool { return !f.sealed && c.now() < f.deadline }

// newFlight registers a flight that ends with ctx at the latest. The caller holds
// c.mu, and must pass the flight to fly.
func (c *Cache[V]) newFlight(ctx context.Context, r *request[V]) *flight[V] {
	c.lastFlight++
	f := &flight[V]{
		key:      r.key,
		id:       c.lastFlight,
		since:    c.versions.clock.Load(),
		o:        r.o.clone(),
		load:     r.load,
		sealed:   r.load == nil,
		deadline: c.now() + min(c.config.LoadTimeout, maxDuration),
		usesL2:   c.usesL2(r.o),
		older:    c.flights[r.key],
	}
	f.tags = c.versions.hold(f.o.Tags)
	f.ctx, f.cancel = context.WithCancel(ctx)
	c.flights[r.key] = f
	c.loading.Add(1)
	return f
}

// unregister takes f off the list of its key's flights. The caller holds c.mu.
func (c *Cache[V]) unregister(f *flight[V]) {
	switch newer := c.flights[f.key]; {
	case newer != f:
		for newer.older != f {
			newer = newer.older
		}
		newer.older = f.older
	case f.older != nil:
		c.flights[f.key] = f.older
	default:
		delete(c.flights, f.key)
	}
	f.older = nil
}

// watch adds tags to those that overtake f, and returns their records.
func (c *Cache[V]) watch(f *flight[V], tags []string) []*version {
	if len(tags) == 0 {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if held := among(f.tags, tags); held != nil {
		return held
	}
	held := c.versions.hold(tags)
	for _, v := range held {
		if v.movedAt.Load() > f.since && !slices.Contains(f.tags, v) {
			f.doubtful = true
		}
	}
	if f.tags == nil {
		f.tags = held // which is full, so that a later append leaves it alone
	} else {
		f.tags = append(f.tags, held...)
	}
	return held
}

// among returns the records of tags if they are all among a few that are held, or else nil.
func among(held []*version, tags []string) []*version {
	if len(held) < len(tags) || len(held) > maxUnindexed {
		return nil
	}
	found := make([]*version, len(tags))
	for i, tag := range tags {
		place := slices.IndexFunc(held, func(v *version) bool { return v.tag == tag })
		if place < 0 {
			return nil
		}
		found[i] = held[place]
	}
	return found
}

// refreshEagerly renews e in the background, unless that is under way.
func (c *Cache[V]) refreshEagerly(r *request[V], e *entry[V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.now()
	if !e.eagerDue(r.o, now) || c.memory.peek(r.key) != e || c.closed.Load() ||
		c.background >= c.config.MaxBackground || c.joinable(r) != nil {
		return
	}
	// If this refresh fails, the next one waits as after any failed load.
	e.nextEager.Store(int64(now + max(r.o.throttle(), 0)))
	f := c.newFlight(detached(r.ctx), r)
	f.replace = e
	c.setBackground(f, true)
	c.events.emit(EventEagerRefresh, r.key, nil)
	go c.fly(f)
}

// setBackground keeps the count of background flights. The caller holds c.mu.
func (c *Cache[V]) setBackground(f *flight[V], background bool) {
	if f.background == background {
		return
	}
	if f.background = background; background {
		c.background++
		f.overdue = make(chan struct{})
		f.timer = time.AfterFunc(f.deadline-c.now(), func() { c.giveUpOn(f) })
	} else {
		c.background--
		f.timer.Stop()
	}
}

// leave takes a waiter off f, which ends with its last waiter unless it is,
// or now may become, a background load.
func (c *Cache[V]) leave(f *flight[V], keepLoading bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f.waiters--
	if keepLoading && c.open(f) && c.background < c.config.MaxBackground {
		c.setBackground(f, true)
	}
	if f.waiters == 0 && !f.background && f.result == nil {
		f.sealed = true
		f.cancel()
	}
}

// giveUpOn ends a background load that has reached its deadline. Callers that
// have waited for it all along may go on waiting.
func (c *Cache[V]) giveUpOn(f *flight[V]) {
	c.mu.Lock()
	abandoned := f.background
	f.sealed = true
	c.setBackground(f, false)
	if f.waiters == 0 {
		f.cancel()
	}
	c.mu.Unlock()
	close(f.overdue)
	if abandoned {
		err := &TimeoutError{After: c.config.LoadTimeout}
		c.events.emit(EventBackgroundResult, f.key, err)
		c.log.Log(c.config.LogLevels.Background, "cache: a background load reached its deadline", logs.Err(err))
	}
}

// eagerRetry is the longest that a postponed eager refresh waits for its next try.
const eagerRetry = time.Second

// land ends f with an entry or an error, and wakes its waiters.
func (c *Cache[V]) land(f *flight[V], e *entry[V], err error) {
	c.mu.Lock()
	if e != nil {
		c.keep(f, e)
	}
	f.result, f.err, f.sealed, f.cutShort = e, err, true, err != nil && f.ctx.Err() != nil
	background := f.background
	c.setBackground(f, false)
	c.unregister(f)
	c.versions.release(f.tags)
	f.tags = nil
	c.mu.Unlock()
	f.done.Open()

	if errors.Is(err, ErrPostponed) {
		if f.replace != nil {
			f.replace.nextEager.Store(int64(c.now() + min(max(f.o.throttle(), 0), eagerRetry)))
		}
	} else if background {
		if f.replace != nil && f.throttle != 0 {
			f.replace.nextEager.Store(int64(c.now() + max(f.throttle, 0)))
		}
		c.events.emit(EventBackgroundResult, f.key, err)
		if err != nil && !c.closed.Load() {
			c.log.Log(c.config.LogLevels.Background, "cache: a background load failed", logs.Err(err))
		}
	}
}

// keep stores an entry of f in L1, unless something newer has happened to its
// key. An overtaken entry is stored too: it is the best fail-safe there is.
// The caller holds c.mu.
func (c *Cache[V]) keep(f *flight[V], e *entry[V]) {
	if f.outdated {
		e.outdated.Store(true)
	}
	if f.removed || !f.o.L1.writes() || c.versions.purgedSince(e.since) {
		return
	}
	if old := c.memory.peek(f.key); old != nil && !old.placeholder && old.flight > e.flight {
		return
	}
	if e.keepUntil.Load() == 0 {
		c.memory.remove(f.key) // the value is not to be stored, and the old one is superseded
		return
	}
	if e.pinned && !c.memory.canPin(f.key, e.size) {
		e.pinned = false
		c.log.Log(c.config.LogLevels.Options, "cache: pinned entries take half of the memory; storing one unpinned")
	}
	c.memory.set(e)
}
