package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/cache/redisstore"
	"github.com/cachedpgx/cachedpgx/internal/redisurl"
)

func (d *diagnosis) checkRedis(ctx context.Context, config *cachedpgx.Config) {
	if config.Redis.URL == "" {
		d.ok("no Redis: each process has a cache of its own, and sees only its own writes")
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	client, err := redisurl.NewClient(config.Redis.URL)
	if err == nil {
		defer func() { _ = client.Close() }() // nothing is pending
		err = client.Ping(ctx).Err()
	}
	if err != nil {
		d.fail("Redis: "+err.Error(), "Check cache_redis. Until it works, nodes do not hear of each other's writes.")
		return
	}

	info := map[string]string{}
	text, err := client.Info(ctx).Result()
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		info[name] = value
	}
	switch {
	case err != nil || info["master_replid"] == "":
		d.warn("Redis does not tell its replication id, so a failover could bring back invalidated results", "Allow the user +info.")
	case info["maxmemory"] == "0":
		d.warn("Redis has no memory limit", "Set maxmemory, and maxmemory-policy to volatile-lru or allkeys-lru.")
	case info["maxmemory_policy"] == "noeviction":
		d.warn("Redis will refuse new results when it is full", "Set maxmemory-policy to volatile-lru or allkeys-lru.")
	}

	if err := tryStore(ctx, client, cmp.Or(config.Name, "cachedpgx")); err != nil {
		d.fail("Redis: "+err.Error(), "It needs version 6.2 or later, free memory, and the permissions that docs/redis.md lists.")
		return
	}
	d.ok(strings.TrimSpace("Redis "+info["redis_version"]) + ": entries, scripts and messages work")
}

// tryStore does what a node does, in a namespace that no node uses.
func tryStore(ctx context.Context, client redis.UniversalClient, name string) error {
	store, err := redisstore.New(redisstore.Config{Client: client, Name: name, Namespace: "cachedpgx doctor"})
	if err != nil {
		return err
	}
	key := rand.Text()
	fetched, err := store.Fetch(ctx, key, nil, true)
	if err != nil {
		return err
	}
	if err := errors.Join(
		store.Put(ctx, key, cache.Item{Value: []byte(key), Keep: time.Second, KeyVersion: fetched.KeyVersion}),
		store.Invalidate(ctx, cache.Invalidation{Removed: []string{key}}),
	); err != nil {
		return err
	}
	listening, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	store.Listen(listening, time.Second, firstReport(stop))
	if err := context.Cause(listening); !errors.Is(err, context.Canceled) {
		return err
	}
	return ctx.Err()
}

// firstReport is a cache.Listener that stops at the first news, good or bad.
type firstReport context.CancelCauseFunc

func (firstReport) Apply(cache.Invalidation) {}
func (stop firstReport) CaughtUp(time.Time)  { stop(nil) }
func (stop firstReport) Fault(err error)     { stop(err) }
