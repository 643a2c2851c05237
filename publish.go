package cachedpgx

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// invalidate outdates the results that depend on changes, here and in Redis.
func (c *Connector) invalidate(ctx context.Context, changes *tags.Changes, options *cache.Options) error {
	if changes.Defaults {
		c.defaults.Add(1)
		c.loader.Reconnect()
		c.catalog.Reconnect()
	}
	if changes.Schema {
		c.catalog.Reset() // first, so that no load that outlives the rest has an old plan
	}
	if changes.All {
		return c.results.InvalidateAll(ctx, options)
	}
	return c.results.Invalidate(ctx, changes.Tags(), options)
}

// publish invalidates for a commit, under the options of p or the DSN's. The
// write has succeeded whatever happens here: an invalidation that does not
// reach Redis is logged and retried by the cache.
func (c *Connector) publish(ctx context.Context, changes *tags.Changes, p *policy) {
	if changes.Empty() {
		return
	}
	var options *cache.Options
	if p != nil {
		options = &p.core
	}
	if err := c.invalidate(ctx, changes, options); errors.Is(err, cache.ErrClosed) && c.config.Redis.enabled() {
		c.log.Log(c.config.LogLevels.L2, "cachedpgx: a write has committed after Close, and other nodes are not told of it")
	}
}

// publishInDoubt is publish for a connection that was lost while the server
// may have been committing. That commit may yet land, after reads have been
// loaded anew, so the invalidation is repeated for a while.
func (c *Connector) publishInDoubt(ctx context.Context, changes *tags.Changes, p *policy) {
	if !changes.Empty() {
		c.publish(ctx, changes, p)
		c.doubts.add(c, changes)
	}
}

// The pause before each repeat is twice the one before, from the first to the last.
const (
	firstRepeat = 100 * time.Millisecond
	lastRepeat  = 30 * time.Second
)

// doubts holds the changes whose commit may still be under way.
type doubts struct {
	mu      sync.Mutex
	stopped bool
	sets    []*doubt // the newest last
}

type doubt struct {
	changes tags.Changes
	timer   *time.Timer
	pause   time.Duration
}

func (d *doubts) add(c *Connector, changes *tags.Changes) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopped {
		return
	}
	// Those that come before the first repeat share it, which bounds their number.
	if n := len(d.sets); n == 0 || d.sets[n-1].pause > firstRepeat {
		set := &doubt{pause: firstRepeat}
		set.timer = time.AfterFunc(set.pause, func() { d.repeat(c, set) })
		d.sets = append(d.sets, set)
	}
	d.sets[len(d.sets)-1].changes.Add(changes)
}

func (d *doubts) repeat(c *Connector, set *doubt) {
	d.mu.Lock()
	if d.stopped {
		d.mu.Unlock()
		return
	}
	if set.pause *= 2; set.pause <= lastRepeat {
		set.timer.Reset(set.pause)
	} else {
		d.sets = slices.DeleteFunc(d.sets, func(other *doubt) bool { return other == set })
	}
	d.mu.Unlock()
	c.publish(context.Background(), &set.changes, nil) // nothing is added after the first repeat
}

// stop invalidates one last time, for the sake of other nodes.
func (d *doubts) stop(c *Connector) {
	var all tags.Changes
	d.mu.Lock()
	d.stopped = true
	for _, set := range d.sets {
		set.timer.Stop()
		all.Add(&set.changes)
	}
	d.mu.Unlock()
	c.publish(context.Background(), &all, nil)
}
