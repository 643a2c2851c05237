package cache

import (
	"context"
	"slices"
)

// Set stores a value in the levels that o allows. The value replaces any value
// that is stored or being loaded for key, in this process and in others.
func (c *Cache[V]) Set(ctx context.Context, key string, value V, o *Options) error {
	set := *c.orDefaults(o)
	if err := set.validate(); err != nil {
		return err
	}
	if set.Notify == NotifyAsync {
		set.Notify = NotifySync // arriving late, it would outdate the new value
	}
	if err := c.Expire(ctx, key, &set); err != nil {
		return err
	}
	set.Refresh, set.Notify = true, NotifyOff
	set.SoftTimeout, set.HardTimeout, set.UseDefault = 0, 0, false
	load := func(_ context.Context, l *Load[V]) (V, error) {
		l.Validator = ""
		return value, nil
	}
	r := c.newRequest(context.WithoutCancel(ctx), key, load, &set)
	_, info, err := c.call(&r)
	if info.Stale {
		return info.Cause
	}
	return err
}

// Expire invalidates the entry of key. Fail-safe can still serve the entry.
//
// Like every invalidation, Expire takes effect in this process at once. Cancelling
// ctx does not stop it. If the Store cannot be reached, the cache queues the
// invalidation and retries it. Expire then returns an error only if Options.Strict
// is set or Options.StrictOn includes StrictBackplane.
func (c *Cache[V]) Expire(ctx context.Context, key string, o *Options) error {
	return c.invalidate(ctx, &Invalidation{Expired: []string{key}}, o)
}

// Remove deletes the entry of key. Not even fail-safe serves it afterwards.
func (c *Cache[V]) Remove(ctx context.Context, key string, o *Options) error {
	return c.invalidate(ctx, &Invalidation{Removed: []string{key}}, o)
}

// Invalidate invalidates the entries that have any of the tags. Fail-safe can
// still serve them.
func (c *Cache[V]) Invalidate(ctx context.Context, tags []string, o *Options) error {
	if len(tags) == 0 {
		return nil
	}
	return c.invalidate(ctx, &Invalidation{Tags: tags}, o)
}

// InvalidateAll invalidates every entry. Fail-safe can still serve the entries.
func (c *Cache[V]) InvalidateAll(ctx context.Context, o *Options) error {
	return c.invalidate(ctx, &Invalidation{All: true}, o)
}

// Clear deletes every entry from both levels. Not even fail-safe serves them
// afterwards.
func (c *Cache[V]) Clear(ctx context.Context, o *Options) error {
	return c.invalidate(ctx, &Invalidation{Purge: true}, o)
}

func (c *Cache[V]) invalidate(ctx context.Context, inv *Invalidation, o *Options) error {
	if c.closed.Load() {
		c.applyToGroup(inv) // memory serves hits until Close has ended
		return ErrClosed
	}
	if c.l2 == nil {
		c.applyToGroup(inv)
		return nil
	}
	o = c.orDefaults(o)
	inv.Silent = o.Notify == NotifyOff
	// The outbox learns of it first. A read of L2 that starts later then
	// distrusts the shared copy until the Store has taken the invalidation,
	// and one that started earlier is overtaken by apply.
	lane := c.l2.laneFor(inv)
	if o.Notify == NotifyAsync {
		lane.enqueue(inv)
		c.applyToGroup(inv)
		return nil
	}
	sending := lane.outbox.begin(inv)
	c.applyToGroup(inv)
	if err := lane.send(ctx, sending, o.l2HardTimeout(), timeLeft(ctx)); err != nil && o.strict(StrictBackplane) {
		return &L2Error{err}
	}
	return nil
}

// supersede invalidates the shared copy that a refresh is about to replace. No
// load that began earlier, in any process, can then store over the new value.
func (c *Cache[V]) supersede(r *request[V]) {
	if c.l2 == nil || !r.o.L2.writes() || c.closed.Load() {
		return
	}
	inv := &Invalidation{Expired: []string{r.key}, Silent: true}
	lane := c.l2.laneFor(inv)
	_ = lane.send(r.ctx, lane.outbox.begin(inv), r.o.l2HardTimeout(), r.timeLeft(c.now())) // queued if it fails
}

// applyToGroup carries out an invalidation that this cache has made.
func (c *Cache[V]) applyToGroup(inv *Invalidation) {
	c.apply(inv)
	c.config.Group.tell(&c.member, inv)
}

// apply carries out an invalidation in this cache.
func (c *Cache[V]) apply(inv *Invalidation) {
	if len(inv.Tags) > 0 || inv.All || inv.Purge {
		c.versions.move(inv)
	}
	for _, key := range slices.Concat(inv.Expired, inv.Refreshed) {
		c.outdate(key, false)
	}
	for _, key := range inv.Removed {
		c.outdate(key, true)
	}
	if inv.Purge {
		c.sweep()
	}
	c.events.emit(EventInvalidation, "", nil)
}

func (c *Cache[V]) outdate(key string, remove bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for f := c.flights[key]; f != nil; f = f.older {
		f.outdated = true
		f.removed = f.removed || remove
		if f.fallback != nil {
			f.fallback.outdated.Store(true)
		}
	}
	if remove {
		c.memory.remove(key)
	} else if e := c.memory.peek(key); e != nil {
		e.outdated.Store(true)
		e.failure.Store(nil)
	}
}
