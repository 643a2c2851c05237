package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

var (
	errStore = errors.New("the store is down")
	discard  = slog.New(slog.DiscardHandler)
)

// sharedState is what the fakeStores of several caches have in common.
type sharedState struct {
	mu       sync.Mutex
	versions map[string]string
	values   map[string]storedValue
	locks    map[string]time.Time
	counter  int
	sequence int
	nodes    []*fakeStore
}

type storedValue struct {
	data []byte
	at   time.Time
}

// fakeStore is one node's link to a Store in memory, with faults to order.
type fakeStore struct {
	*sharedState

	down, deaf, missed bool
	delay              time.Duration
	calls              int
	sent               []cache.Invalidation
	listener           cache.Listener
}

func newFakeStore() *fakeStore {
	return (&sharedState{versions: map[string]string{}, values: map[string]storedValue{}, locks: map[string]time.Time{}}).link()
}

func (s *sharedState) link() *fakeStore {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nodes = append(s.nodes, &fakeStore{sharedState: s})
	return s.nodes[len(s.nodes)-1]
}

func (s *fakeStore) change(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *fakeStore) setDown(down bool)        { s.change(func() { s.down = down }) }
func (s *fakeStore) setDeaf(deaf bool)        { s.change(func() { s.deaf = deaf }) }
func (s *fakeStore) setDelay(d time.Duration) { s.change(func() { s.delay = d }) }

func (s *fakeStore) do(ctx context.Context, op func()) error {
	var down bool
	var delay time.Duration
	s.change(func() { down, delay, s.calls = s.down, s.delay, s.calls+1 })
	if down {
		return errStore
	}
	select {
	case <-time.After(delay):
		s.change(op)
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *sharedState) version(name string) string {
	if s.versions[name] == "" {
		s.counter++
		s.versions[name] = fmt.Sprint(s.counter)
	}
	return s.versions[name]
}

func (s *fakeStore) Fetch(ctx context.Context, key string, tags []string, withValue bool) (got cache.Fetched, err error) {
	err = s.do(ctx, func() {
		got = cache.Fetched{
			PurgeVersion: s.version("purge"), AllVersion: s.version("all"), KeyVersion: s.version("key " + key),
			Sequence: fmt.Sprint(s.sequence),
		}
		for _, tag := range tags {
			got.TagVersions = append(got.TagVersions, s.version("tag "+tag))
		}
		if v, ok := s.values[key]; ok && withValue {
			got.Value, got.Age = slices.Clone(v.data), time.Since(v.at)
		}
	})
	return got, err
}

func (s *fakeStore) Put(ctx context.Context, key string, item cache.Item) error {
	return s.do(ctx, func() {
		if s.versions["key "+key] == item.KeyVersion {
			s.values[key] = storedValue{item.Value, time.Now()}
		}
	})
}

func (s *fakeStore) Invalidate(ctx context.Context, inv cache.Invalidation) error {
	var listeners []cache.Listener
	err := s.do(ctx, func() {
		s.sequence++
		s.sent = append(s.sent, inv)
		for _, tag := range inv.Tags {
			delete(s.versions, "tag "+tag)
		}
		for _, key := range slices.Concat(inv.Expired, inv.Removed) {
			delete(s.versions, "key "+key)
		}
		for _, key := range inv.Removed {
			delete(s.values, key)
		}
		if inv.All {
			delete(s.versions, "all")
		}
		if inv.Purge {
			delete(s.versions, "purge")
		}
		for _, node := range s.nodes {
			if node.missed = node.missed || node.deaf; node != s && node.listener != nil && !node.deaf && !inv.Silent {
				listeners = append(listeners, node.listener)
			}
		}
	})
	for _, l := range listeners {
		l.Apply(inv)
	}
	return err
}

func (s *fakeStore) TryLock(ctx context.Context, key string, ttl time.Duration) (unlock func(context.Context) error, err error) {
	err = s.do(ctx, func() {
		if !time.Now().Before(s.locks[key]) {
			s.locks[key] = time.Now().Add(ttl)
			unlock = func(ctx context.Context) error { return s.do(ctx, func() { delete(s.locks, key) }) }
		}
	})
	return unlock, err
}

func (s *fakeStore) Listen(ctx context.Context, interval time.Duration, l cache.Listener) {
	for {
		var deaf, missed bool
		s.change(func() { s.listener, deaf, missed, s.missed = l, s.deaf, s.missed, s.missed && s.deaf })
		if !deaf {
			if missed {
				l.Apply(cache.Invalidation{All: true})
			}
			l.CaughtUp(time.Now())
		}
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return
		}
	}
}
