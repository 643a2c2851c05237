package cache_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

// node is a cache on a shared store. All nodes of a test load from one source.
type node struct {
	*rig
	store *fakeStore
}

func fleet(t *testing.T, config cache.Config[string], test func(a, b node, more func() node)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		shared, src, start := newFakeStore().sharedState, &source{value: "v1"}, time.Now()
		more := func() node {
			store := shared.link()
			config.L2.Store, config.L2.Backplane = store, store
			r := newRig(t, config)
			r.source, r.start = src, start
			synctest.Wait()
			return node{r, store}
		}
		test(more(), more(), more)
	})
}

func withDefaults(o cache.Options) cache.Config[string] {
	o.Tags = []string{"t"}
	return cache.Config[string]{Defaults: o}
}

func TestPromotionKeepsAgeAndRemainingLifetime(t *testing.T) {
	fleet(t, withDefaults(cache.Options{TTL: 10 * minute}), func(a, b node, _ func() node) {
		a.get().loaded("v1")
		b.at(7 * minute).get().shared("v1").aged(7 * minute)
		b.at(10*minute - 1).get().hit("v1").aged(10*minute - 1)
		b.at(10 * minute).get().loaded("v1")
	})
}

func TestL2HasItsOwnLifetimeAndFailSafeAge(t *testing.T) {
	o := cache.Options{TTL: minute, L2TTL: time.Hour, FailSafe: 5 * minute, L2FailSafe: 3 * time.Hour}
	fleet(t, withDefaults(o), func(a, b node, _ func() node) {
		a.get().loaded("v1")
		a.set("", errDown, 0)
		a.at(30 * minute).get().shared("v1")
		a.at(31*minute - 1).get().hit("v1")
		a.at(31 * minute).get().shared("v1")
		b.at(2*time.Hour).get().is("v1", cache.FromL2, true).aged(2 * time.Hour)
		b.at(3 * time.Hour).get().fails(errDown)
	})
}

func TestTripThroughL2DoesNotExtendTheMaximumAge(t *testing.T) {
	fleet(t, withDefaults(cache.Options{FailSafe: time.Hour, SoftTimeout: 100 * ms}), func(a, b node, more func() node) {
		a.get().loaded("v1")
		a.set("", errDown, time.Second)
		b.store.setDelay(200 * ms)
		b.at(59*minute).get().is("v1", cache.FromL2, true).after(200 * ms)
		b.at(time.Hour).get().fails(errDown)
		more().get().fails(errDown)
	})
}

func TestInvalidationReachesOtherNodes(t *testing.T) {
	fleet(t, withDefaults(cache.Options{FailSafe: time.Hour}), func(a, b node, more func() node) {
		ctx := a.t.Context()
		a.get().loaded("v1")
		b.get().shared("v1")
		a.set("v2", nil, 0)
		a.invalidate("t")
		b.get().loaded("v2")
		a.get().shared("v2")

		ok(a.t, a.Set(ctx, "k", "set", nil))
		b.get().shared("set")

		a.set("", errDown, 0)
		ok(a.t, a.Expire(ctx, "k", nil))
		b.get().stale("set")
		more().get().is("set", cache.FromL2, true)

		for _, drop := range []func() error{func() error { return a.Remove(ctx, "k", nil) }, func() error { return a.Clear(ctx, nil) }} {
			ok(a.t, a.Set(ctx, "k", "set", nil))
			b.get().shared("set")
			ok(a.t, drop())
			b.get().fails(errDown)
			more().get().fails(errDown)
		}
	})
}

func TestSlowNodeCannotPlantAnOldValue(t *testing.T) {
	for _, how := range []string{"tag", "remove"} {
		fleet(t, withDefaults(cache.Options{}), func(a, b node, _ func() node) {
			b.store.setDeaf(true)
			b.set("old", nil, time.Second)
			slow := b.begin(b.t.Context(), nil)
			a.set("new", nil, 0)
			if how == "tag" {
				a.invalidate("t")
			} else {
				ok(a.t, a.Remove(a.t.Context(), "k", nil))
			}
			<-slow
			a.get().loaded("new")
		})
	}
}

func TestOldValueDoesNotComeBackBeforeTheStoreHears(t *testing.T) {
	for _, fault := range []string{"slow", "failed", "async"} {
		fleet(t, withDefaults(cache.Options{}), func(a, _ node, _ func() node) {
			a.get().loaded("v1")
			a.set("v2", nil, 0)
			switch a.store.setDelay(100 * ms); fault {
			case "slow":
				go a.invalidate("t")
			case "failed":
				a.store.setDown(true)
				a.invalidate("t")
			case "async":
				ok(a.t, a.Invalidate(a.t.Context(), []string{"t"}, &cache.Options{Notify: cache.NotifyAsync}))
			}
			synctest.Wait()
			a.store.setDown(false)
			a.store.setDelay(0)
			a.get().loaded("v2").after(0)
			a.at(time.Second)
		})
	}
}

func TestLateTagsAreSharedUnlessInDoubt(t *testing.T) {
	fleet(t, cache.Config[string]{}, func(a, b node, more func() node) {
		tagged := func(ctx context.Context, l *cache.Load[string]) (string, error) {
			defer func() { l.Options.Tags = []string{"late"} }()
			return a.load(ctx, l)
		}
		a.store.setDeaf(true)
		a.set("old", nil, time.Second)
		go a.loadWith(tagged)
		synctest.Wait()
		a.set("new", nil, 0)
		b.invalidate("late")
		b.at(2 * time.Second).loadWith(tagged).loaded("new")
		more().loadWith(tagged).shared("new")

		ok(b.t, b.Remove(b.t.Context(), "k", nil))
		b.loadWith(tagged).loaded("new")
		more().loadWith(tagged).shared("new")
	})
}

func TestDeafNodeTrustsOnlyYoungEntries(t *testing.T) {
	fleet(t, withDefaults(cache.Options{TTL: time.Hour, L2: cache.Skip}), func(a, b node, _ func() node) {
		b.get().loaded("v1")
		b.at(minute)
		b.store.setDeaf(true)
		a.set("v2", nil, 0)
		a.invalidate("t")
		b.at(minute + 4*time.Second).get().hit("v1")
		b.at(minute + 5*time.Second).get().loaded("v2")
		equal(b.t, "Deaf", b.Stats().Deaf, true)
		b.at(minute + 9*time.Second).get().hit("v2")
		b.at(minute + 10*time.Second).get().loaded("v2")

		b.store.setDeaf(false)
		b.at(minute + 11*time.Second).get().loaded("v2") // after the gap
		b.at(30 * minute).get().hit("v2")
	})
}

func TestRefreshMakesPeersDropTheirCopy(t *testing.T) {
	fleet(t, withDefaults(cache.Options{TTL: 10 * minute, Eager: 0.5}), func(a, b node, _ func() node) {
		refresh := func(notify cache.Notify) *cache.Options {
			return a.with(func(o *cache.Options) { o.Refresh, o.Notify = true, notify })
		}
		a.get().loaded("v1")
		b.get().shared("v1")
		a.set("v2", nil, 0)
		a.getWith(refresh(cache.NotifySync)).loaded("v2")
		b.get().shared("v2")

		a.set("v3", nil, 0)
		a.at(minute).getWith(refresh(cache.NotifyOff)).loaded("v3")
		b.at(2 * minute).get().hit("v2")

		// B's eager refresh finds the newer value in L2, and needs no load.
		b.at(5 * minute).get().hit("v2")
		b.wantLoads(3, 0)
		b.get().hit("v3").aged(4 * minute)

		a.set("v4", nil, 0)
		a.at(6 * minute).get().hit("v3")
		b.at(6*minute + ms).get().shared("v4")
	})
}

func TestL2Options(t *testing.T) {
	fleet(t, withDefaults(cache.Options{L1: cache.Skip}), func(a, _ node, _ func() node) {
		l2 := func(access cache.Access) *cache.Options { return a.with(func(o *cache.Options) { o.L2 = access }) }
		a.getWith(l2(cache.Skip)).loaded("v1")
		equal(a.t, "calls to the store", a.store.calls, 0)
		a.getWith(l2(cache.NoWrite)).loaded("v1")
		a.getWith(l2(cache.NoRead)).loaded("v1")
		a.getWith(l2(cache.NoRead)).loaded("v1")
		a.getWith(l2(cache.NoWrite)).shared("v1")

		a.store.setDelay(100 * ms)
		a.call(a.t.Context(), "sync", nil).loaded("v1").after(200 * ms)
		a.call(a.t.Context(), "async", a.with(func(o *cache.Options) { o.L2Async = true })).loaded("v1").after(100 * ms)
		a.at(time.Second).call(a.t.Context(), "async", nil).shared("v1")
	})
	fleet(t, withDefaults(cache.Options{FailSafe: time.Hour, L2TTL: time.Hour, L2SoftTimeout: 20 * ms}), func(a, b node, _ func() node) {
		a.get().loaded("v1")
		a.at(minute).getWith(a.with(func(o *cache.Options) { o.SkipL2WhenStale = true })).loaded("v1")
		a.store.setDelay(time.Hour)
		b.store.setDelay(time.Hour)
		a.at(2 * minute).get().loaded("v1").after(20 * ms)
		b.get().loaded("v1").after(250 * ms) // it has no fallback
	})
}

func TestStrict(t *testing.T) {
	fleet(t, withDefaults(cache.Options{Strict: true, FailSafe: time.Hour}), func(a, _ node, _ func() node) {
		a.get().loaded("v1")
		a.store.setDown(true)
		if _, typed := errors.AsType[*cache.L2Error](a.at(minute).get().fails(errStore).err); !typed {
			a.t.Error("the error is no L2Error")
		}
		if err := a.Invalidate(a.t.Context(), []string{"t"}, nil); !errors.Is(err, errStore) {
			a.t.Errorf("a strict invalidation gave %v", err)
		}
		a.getWith(&cache.Options{}).loaded("v1")
		a.store.setDown(false)
	})
}

func TestDamagedOrMisplacedValueIsALoggedMiss(t *testing.T) {
	fleet(t, withDefaults(cache.Options{L1: cache.Skip}), func(a, _ node, _ func() node) {
		a.call(a.t.Context(), "other", nil)
		for _, damage := range []func(data []byte) []byte{
			func(data []byte) []byte { return data[:len(data)/2] },
			func(data []byte) []byte { return append(data[:len(data)-6], "vX1234"...) },
			func([]byte) []byte { return a.store.values["other"].data },
		} {
			a.get()
			a.store.change(func() { a.store.values["k"] = storedValue{damage(a.store.values["k"].data), time.Now()} })
			a.get().loaded("v1")
			a.get().shared("v1")
		}
		equal(a.t, "L2 errors", a.Stats().L2Errors, 3)
		equal(a.t, "log records", a.log.count("checksum"), 1)
	})
}

func TestBreakerCountsTimeouts(t *testing.T) {
	fleet(t, withDefaults(cache.Options{L1: cache.Skip}), func(a, _ node, _ func() node) {
		a.store.setDelay(time.Hour)
		for range 3 {
			a.get().loaded("v1").after(250 * ms)
		}
		a.get().loaded("v1").after(0)
		equal(a.t, "BreakerOpen", a.Stats().BreakerOpen, true)
		a.at(1750 * ms).get().after(250 * ms) // the probe
		a.get().after(0)

		a.store.setDelay(0)
		a.at(3 * time.Second).get().loaded("v1")
		a.get().shared("v1")
		equal(a.t, "BreakerOpen", a.Stats().BreakerOpen, false)
	})
}

func TestHangingStoreLeavesACallerHalfItsTime(t *testing.T) {
	fleet(t, withDefaults(cache.Options{L1: cache.Skip}), func(a, _ node, _ func() node) {
		within := func(d time.Duration) context.Context {
			ctx, cancel := context.WithTimeout(a.t.Context(), d)
			a.t.Cleanup(cancel)
			return ctx
		}
		// A Store that is only too slow for these callers stays in use for others.
		a.store.setDelay(150 * ms)
		for range 5 {
			a.call(within(200*ms), "k", nil).loaded("v1").after(100 * ms)
		}
		equal(a.t, "BreakerOpen", a.at(time.Second).Stats().BreakerOpen, false)

		a.store.setDelay(time.Hour)
		a.call(within(200*ms), "k", nil).loaded("v1").after(100 * ms)
		a.getWith(a.with(func(o *cache.Options) { o.HardTimeout = 80 * ms })).loaded("v1").after(40 * ms)
		a.call(within(5*ms), "k", nil).fails(context.DeadlineExceeded)
		a.at(1400*ms).call(within(5*ms), "k", nil).loaded("v1").after(0)

		ok(a.t, a.Invalidate(within(200*ms), []string{"t"}, nil))
		equal(a.t, "the time after the invalidation", time.Since(a.start), 1500*ms)
	})
}

func TestNothingOlderUndoesARefresh(t *testing.T) {
	fleet(t, withDefaults(cache.Options{TTL: time.Hour}), func(a, b node, more func() node) {
		refresh := a.with(func(o *cache.Options) { o.Refresh, o.Notify = true, cache.NotifyOff })
		a.set("v1", nil, time.Second)
		slow := b.begin(a.t.Context(), nil)
		a.set("v2", nil, 0)
		a.getWith(refresh).loaded("v2")
		(<-slow).loaded("v1")
		more().get().shared("v2")

		// Nor does the shared copy, fetched for another caller while the refresh runs.
		c := more()
		c.set("v3", nil, time.Second)
		refreshing := c.begin(c.t.Context(), refresh)
		c.getWith(c.with(func(o *cache.Options) { o.TTL = minute })).loaded("v3")
		(<-refreshing).loaded("v3")
		c.get().hit("v3")
	})
}

func TestFailedInvalidationsAreMergedAndRetried(t *testing.T) {
	for name, c := range map[string]struct {
		faults     cache.Faults
		queued     int
		everything bool
	}{
		"merged":           {cache.Faults{}, 10, false},
		"queue overflows":  {cache.Faults{RecoveryQueue: 5}, 1, true},
		"too many retries": {cache.Faults{RecoveryRetries: 3}, 1, true},
	} {
		config := withDefaults(cache.Options{TTL: time.Hour})
		config.L2.Faults = c.faults
		fleet(t, config, func(a, b node, _ func() node) {
			b.get().loaded("v1")
			a.store.setDown(true)
			a.invalidate("t")
			for i := range 90 {
				a.invalidate(fmt.Sprint(i % 9))
			}
			equal(a.t, name+": queued", a.at(minute).Stats().Queued, c.queued)
			b.get().hit("v1")

			a.store.setDown(false)
			b.at(minute + 250*ms).get().loaded("v1")
			equal(a.t, name+": messages", len(a.store.sent), 1)
			equal(a.t, name+": collapsed", a.store.sent[0].All, c.everything)
			equal(a.t, name+": queued", a.Stats().Queued, 0)
		})
	}
}

func TestWithoutRecoveryNothingIsLostEither(t *testing.T) {
	config := withDefaults(cache.Options{TTL: time.Hour})
	config.L2.NoRecovery = true
	fleet(t, config, func(a, b node, _ func() node) {
		fail := func() {
			b.get()
			a.store.setDown(true)
			a.invalidate("t")
			a.store.setDown(false)
			time.Sleep(minute)
			b.get().hit("v1")
		}
		fail()
		a.invalidate("other")
		synctest.Wait()
		b.get().loaded("v1")
		fail()
		ok(a.t, a.Close())
		b.get().loaded("v1")
	})
}

func TestCloseGivesUpOnADeadStore(t *testing.T) {
	fleet(t, withDefaults(cache.Options{}), func(a, _ node, _ func() node) {
		a.store.setDelay(time.Hour)
		a.invalidate("t")
		start := time.Now()
		if err := a.Close(); err == nil {
			a.t.Error("Close hid a lost invalidation")
		}
		equal(a.t, "the time to close", time.Since(start), 2*time.Second)
	})
}

func TestInvalidationCountsWhileCloseWaits(t *testing.T) {
	fleet(t, withDefaults(cache.Options{}), func(a, _ node, _ func() node) {
		a.get().loaded("v1")
		a.store.setDown(true)
		a.invalidate("other")
		closed := make(chan error)
		go func() { closed <- a.Close() }()
		a.at(ms).get().hit("v1")
		equal(a.t, "the error", a.Invalidate(a.t.Context(), []string{"t"}, nil), cache.ErrClosed)
		a.get().fails(cache.ErrClosed)
		equal(a.t, "Close reports the queue", <-closed != nil, true)
	})
}

func TestLockMakesNodesTakeTurns(t *testing.T) {
	config := withDefaults(cache.Options{})
	config.L2.LockTTL = 5 * time.Second
	fleet(t, config, func(a, b node, _ func() node) {
		a.set("v1", nil, time.Second)
		first := a.begin(a.t.Context(), nil)
		b.get().shared("v1")
		(<-first).loaded("v1")
		a.wantLoads(1, 0)

		// A holder that hangs costs the others its time and an extra load.
		a.at(minute).set("never", nil, time.Hour)
		a.begin(a.t.Context(), nil)
		a.set("v2", nil, 0)
		if took := b.get().loaded("v2").took; took < 5*time.Second || took > 5100*ms {
			a.t.Errorf("waited %v", took)
		}
	})
}
