package cache_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

func TestInvalidationByTag(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		ctx := r.t.Context()
		ab, c := &cache.Options{Tags: []string{"a", "b"}}, &cache.Options{Tags: []string{"c"}}
		r.call(ctx, "ab", ab)
		r.call(ctx, "c", c)
		r.invalidate("b")
		r.call(ctx, "ab", ab).loaded("v1")
		r.call(ctx, "ab", ab).hit("v1")
		r.call(ctx, "c", c).hit("v1")
	})
}

func TestInvalidationDuringALoad(t *testing.T) {
	starts := map[string]func(r *rig){
		"foreground": func(r *rig) { r.at(20*minute).begin(r.t.Context(), nil) },
		"timed out": func(r *rig) {
			r.at(20 * minute).getWith(r.with(func(o *cache.Options) { o.HardTimeout = ms })).fails(context.DeadlineExceeded)
		},
		"eager": func(r *rig) { r.at(9 * minute).get().hit("v1") },
	}
	invalidations := map[string]func(r *rig) error{
		"tag":    func(r *rig) error { return r.Invalidate(r.t.Context(), []string{"t"}, nil) },
		"all":    func(r *rig) error { return r.InvalidateAll(r.t.Context(), nil) },
		"expire": func(r *rig) error { return r.Expire(r.t.Context(), "k", nil) },
		"remove": func(r *rig) error { return r.Remove(r.t.Context(), "k", nil) },
		"clear":  func(r *rig) error { return r.Clear(r.t.Context(), nil) },
	}
	for load, start := range starts {
		for how, invalidate := range invalidations {
			for _, readAfter := range []time.Duration{0, 2 * time.Second} {
				t.Run(fmt.Sprintf("%s/%s/read after %v", load, how, readAfter), func(t *testing.T) {
					timeline(t, cache.Options{TTL: 10 * minute, Eager: 0.9, Tags: []string{"t"}}, func(r *rig) {
						r.get().loaded("v1")
						r.set("read before the write", nil, time.Second)
						start(r)
						r.wantLoads(2, 0)
						r.set("written", nil, 0)
						ok(r.t, invalidate(r))
						time.Sleep(readAfter)
						r.get().loaded("written").after(0)
						time.Sleep(2 * time.Second)
						r.get().hit("written")
					})
				})
			}
		}
	}
}

func TestSetPrevailsOverALoadUnderWay(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("loaded", nil, time.Second)
		slow := r.begin(r.t.Context(), nil)
		ok(r.t, r.Set(r.t.Context(), "k", "set", nil))
		<-slow
		r.get().hit("set")
	})
}

func TestTagNamedAfterTheRead(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		tagged := func(ctx context.Context, l *cache.Load[string]) (string, error) {
			value, err := r.load(ctx, l)
			l.Options.Tags = []string{"late"}
			return value, err
		}
		get := func() string {
			value, _, err := r.GetOrLoad(r.t.Context(), "k", tagged, nil)
			if err != nil {
				r.t.Error(err)
			}
			return value
		}
		r.set("old", nil, time.Second)
		go get()
		synctest.Wait()
		r.set("new", nil, 0)
		r.invalidate("late")
		// This caller joins the load, since nobody knows its tag yet.
		equal(r.t, "the value after the invalidation", get(), "new")
		r.get().hit("new")
		r.invalidate("late")
		r.get().loaded("new")
	})
}

// Writers raise counters and then invalidate; no reader may see less than had
// been confirmed when it began. It runs on real threads, to find races.
func TestNoReadIsOlderThanAConfirmedWrite(t *testing.T) {
	for _, shared := range []bool{false, true} {
		config := cache.Config[int64]{MaxBytes: 4 << 10, Logger: discard}
		store := newFakeStore()
		if shared {
			config.L2 = cache.L2Config{Store: store, Faults: cache.Faults{BreakerFailures: -1, RecoveryDelay: ms}}
		}
		c := newCache(t, config)
		var stored, confirmed [8]atomic.Int64
		var hits atomic.Int64
		var workers sync.WaitGroup
		for worker := range 8 {
			random := rand.New(rand.NewPCG(1, uint64(worker)))
			workers.Go(func() {
				for range 3000 {
					i := random.IntN(len(stored))
					tags := []string{fmt.Sprint("tag", i)}
					if random.IntN(10) == 0 {
						store.setDown(random.IntN(4) == 0)
						n := stored[i].Add(1)
						if err := c.Invalidate(t.Context(), tags, &cache.Options{Notify: cache.Notify(random.IntN(4))}); err != nil {
							t.Error(err)
						}
						for old := confirmed[i].Load(); old < n && !confirmed[i].CompareAndSwap(old, n); {
							old = confirmed[i].Load()
						}
						continue
					}
					o := &cache.Options{TTL: 2 * ms, Eager: 0.3, L2TTL: minute, L2Async: random.IntN(2) == 0}
					late := random.IntN(2) == 0
					if !late {
						o.Tags = tags
					}
					least := confirmed[i].Load()
					got, info, err := c.GetOrLoad(t.Context(), fmt.Sprint(i), func(_ context.Context, l *cache.Load[int64]) (int64, error) {
						n := stored[i].Load()
						time.Sleep(time.Microsecond)
						l.Options.Tags = tags
						return n, nil
					}, o)
					if err != nil || got < least {
						t.Errorf("read %d from %v after write %d was confirmed (error %v)", got, info.Source, least, err)
						return
					}
					if info.Source != cache.FromLoader {
						hits.Add(1)
					}
				}
			})
		}
		workers.Wait()
		store.setDown(false)
		if hits.Load() == 0 {
			t.Error("nothing was ever served from the cache")
		}
	}
}
