package cache

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// feeds tracks how recently each Backplane was heard.
type feeds struct {
	// trustedUntil is MaxLag past the last news from the most silent
	// Backplane. From then on only young entries are fresh.
	trustedUntil atomic.Int64
	starting     atomic.Int32 // Backplanes that have yet to report

	mu    sync.Mutex
	each  []*time.Duration // trustedUntil for each Backplane
	ready chan struct{}    // closed when starting drops to zero
}

// Follow listens to an additional Backplane until the cache is closed. While any
// Backplane is disconnected, no entry older than Config.MaxLag counts as fresh.
//
// Loads wait for b's first report, because b may have missed the invalidations
// before that report. They wait no longer than startup.
func (c *Cache[V]) Follow(b Backplane, startup time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return
	}
	l := &listener[V]{cache: c, reported: sync.OnceFunc(c.feeds.started)}
	c.feeds.add(&l.trustedUntil)
	timer := time.AfterFunc(startup, l.reported)
	c.workers.Go(func() {
		defer timer.Stop()
		defer l.reported()
		b.Listen(c.life, max(min(c.config.MaxLag/4, time.Second), time.Millisecond), l)
	})
}

func (fs *feeds) add(trustedUntil *time.Duration) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.each = append(fs.each, trustedUntil)
	fs.trustedUntil.Store(0)
	if fs.starting.Add(1) == 1 {
		fs.ready = make(chan struct{})
	}
}

func (fs *feeds) started() {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.starting.Add(-1) == 0 {
		close(fs.ready)
	}
}

func (fs *feeds) extend(trustedUntil *time.Duration, to time.Duration) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	*trustedUntil = max(*trustedUntil, to)
	least := time.Duration(math.MaxInt64)
	for _, until := range fs.each {
		least = min(least, *until)
	}
	fs.trustedUntil.Store(int64(least))
}

// awaitStart waits until every Backplane has reported once, ctx has ended or
// limit, if positive, has passed.
func (fs *feeds) awaitStart(ctx context.Context, limit time.Duration) {
	fs.mu.Lock()
	ready := fs.ready
	fs.mu.Unlock()
	select {
	case <-ready:
	case <-ctx.Done():
	case <-after(limit > 0, limit):
	}
}

type listener[V any] struct {
	cache        *Cache[V]
	reported     func()
	trustedUntil time.Duration // guarded by feeds.mu
}

func (l *listener[V]) Apply(inv Invalidation) { l.cache.apply(&inv) }

func (l *listener[V]) CaughtUp(asOf time.Time) {
	c := l.cache
	c.feeds.extend(&l.trustedUntil, asOf.Sub(c.epoch)+min(c.config.MaxLag, maxDuration))
	l.reported()
}

func (l *listener[V]) Fault(err error) {
	if c := l.cache; !c.closed.Load() {
		c.log.Log(c.config.LogLevels.Backplane, "cache: trouble hearing invalidations", logs.Err(err))
	}
	l.reported()
}
