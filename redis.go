package cachedpgx

import (
	"context"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/cache/redisstore"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
)

func (c *Connector) startRedis() (cache.L2Config, error) {
	config, redis := &c.config, &c.config.Redis
	if !redis.enabled() {
		return cache.L2Config{}, nil
	}
	storeConfig := redisstore.Config{
		Client: redis.Client, Name: config.Name, Namespace: config.database(), ChannelPrefix: redis.ChannelPrefix,
		MaxValue: int(config.MaxResult) + 1<<20,
	}
	if redis.Client == nil {
		storeConfig.URL = redis.URL
	}
	store, err := redisstore.New(storeConfig)
	if err != nil {
		return cache.L2Config{}, err
	}
	c.closers = append(c.closers, store.Close)

	if c.private = config.Scope == "" && (config.BeforeConnect != nil || config.AfterConnect != nil); c.private {
		c.log.Always(config.LogLevels.Options, "cachedpgx: results are not shared through Redis, because there is a connect hook and no Config.Scope")
	}
	l2 := cache.L2Config{Store: store, LockTTL: redis.LockTTL, Faults: redis.Faults}
	if !redis.IgnoreMessages {
		l2.Backplane = peers{store, c.catalog}
	}
	return l2, nil
}

// peers is the backplane to other nodes. When one of them invalidates
// everything, it may have changed the schema.
type peers struct {
	cache.Backplane
	catalog *catalog.Catalog
}

func (p peers) Listen(ctx context.Context, interval time.Duration, l cache.Listener) {
	p.Backplane.Listen(ctx, interval, peerListener{l, p.catalog})
}

type peerListener struct {
	cache.Listener
	catalog *catalog.Catalog
}

func (l peerListener) Apply(inv cache.Invalidation) {
	if inv.All {
		l.catalog.Reset()
	}
	l.Listener.Apply(inv)
}

// noteGeneration forgets the catalog if another node has invalidated
// everything, even if its message is still on the way.
func (c *Connector) noteGeneration(generation string) {
	if last := c.generation.Load(); generation == "" || last != nil && *last == generation {
		return
	} else if last != nil {
		c.catalog.Reset()
	}
	c.generation.Store(&generation)
}
