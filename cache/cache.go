// Package cache is a two-level cache for values of any type.
//
// A load is one call of a [Loader], the function that reads a value from its
// source. Concurrent calls for one key share one load. An entry is a cached value
// with its lifetime and its tags. An entry is fresh until it expires or is
// invalidated, and stale after that. With the option fail-safe, the cache serves a
// stale entry while the source is slow or down.
//
// The first level (L1) is in memory. The optional second level (L2) is a [Store]
// that processes share. Package redisstore provides one.
//
// A tag is a name by which entries can be invalidated. The cost of invalidating a
// tag does not depend on the number of entries. Each tag has a version, which an
// invalidation changes. A load records the versions of its tags before it starts,
// and its entry is valid while those versions are current. So a call that starts
// after an invalidation has returned never gets a value that was read before that
// invalidation, unless the value is marked stale.
package cache

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// Cache maps string keys to values of type V. It is safe for concurrent use.
// Callers share the cached values and must not change them, unless
// Options.Clone is set.
type Cache[V any] struct {
	config   Config[V]
	epoch    time.Time // times are kept as offsets from it, on the monotonic clock
	versions versions
	memory   *memory[V]
	l2       *level2 // nil without a Store
	member   member  // of config.Group
	feeds    feeds
	events   *events
	log      *logs.Limited

	life    context.Context // ends at Close
	stop    context.CancelFunc
	workers sync.WaitGroup
	loading sync.WaitGroup
	closed  atomic.Bool

	// mu orders the start and end of loads with the changes to single keys.
	// Hits do not take it.
	mu         sync.Mutex
	flights    map[string]*flight[V] // the newest of each key
	lastFlight uint64
	background int // flights that go on without a waiter
}

// New returns a cache. The caller must close the cache when it is no longer
// needed.
func New[V any](config Config[V]) (*Cache[V], error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	c := &Cache[V]{
		config:  config.withDefaults(),
		epoch:   time.Now(),
		log:     logs.New(config.Logger),
		flights: map[string]*flight[V]{},
	}
	c.life, c.stop = context.WithCancel(context.Background())
	c.versions.byTag, c.versions.marks = map[string]*version{}, map[string][]*version{}
	c.feeds.trustedUntil.Store(math.MaxInt64)
	c.events = newEvents(config.OnEvent, c.log)

	var err error
	if c.memory, err = newMemory[V](c.config.MaxBytes, &c.versions, c.events); err != nil {
		return nil, err
	}

	c.workers.Go(c.sweepPeriodically)
	if config.OnEvent != nil {
		c.workers.Go(func() { c.events.deliver(c.life) })
	}
	if config.L2.Store != nil {
		c.l2 = newLevel2(c.config.L2, c.events, c.log, c.config.LogLevels.L2)
		for _, lane := range c.l2.lanes {
			c.workers.Go(func() { lane.recover(c.life) })
			c.member.outboxes = append(c.member.outboxes, &lane.outbox)
		}
	}
	c.member.apply = c.apply
	c.config.Group.join(&c.member)
	if config.L2.Backplane != nil {
		c.Follow(config.L2.Backplane, c.config.Defaults.l2HardTimeout())
	}
	return c, nil
}

// Defaults returns a copy of Config.Defaults. The caller may change the copy and
// pass it to a call.
func (c *Cache[V]) Defaults() *Options {
	o := c.config.Defaults.clone()
	return &o
}

// Close cancels running loads, sends the invalidations that are still queued, and
// stops the cache's goroutines. It does all that within Config.CloseTimeout. It
// returns an error if it could not send the invalidations.
//
// Later calls on the cache fail with ErrClosed. Close does not close the Store.
func (c *Cache[V]) Close() error {
	c.mu.Lock()
	if c.closed.Swap(true) {
		c.mu.Unlock()
		return nil
	}
	for _, f := range c.flights {
		for ; f != nil; f = f.older {
			f.removed = true
			f.cancel()
		}
	}
	c.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), c.config.CloseTimeout)
	defer cancel()
	waitFor(ctx, &c.loading, c.config.CloseTimeout/2) // they may yet queue a notice
	c.stop()
	var err error
	if c.l2 != nil {
		err = c.l2.flush(ctx)
	}
	waitFor(context.Background(), &c.workers, c.config.CloseTimeout/2)
	c.memory.sweep(func(*entry[V]) bool { return true })
	c.config.Group.leave(&c.member)
	return err
}

// waitFor gives up after limit, because a loader or an event handler may
// ignore being told to stop.
func waitFor(ctx context.Context, group *sync.WaitGroup, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	go func() {
		group.Wait()
		cancel()
	}()
	<-ctx.Done()
}

func (c *Cache[V]) now() time.Duration { return time.Since(c.epoch) }

func (c *Cache[V]) orDefaults(o *Options) *Options {
	if o == nil {
		return &c.config.Defaults
	}
	return o
}

const sweepInterval = time.Minute

func (c *Cache[V]) sweepPeriodically() {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.sweep()
		case <-c.life.Done():
			return
		}
	}
}

// sweep frees the entries that can no longer be served.
func (c *Cache[V]) sweep() {
	now := c.now()
	c.memory.sweep(func(e *entry[V]) bool {
		return c.versions.purgedSince(e.since) || now >= time.Duration(e.keepUntil.Load())
	})
}
