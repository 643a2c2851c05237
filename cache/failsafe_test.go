package cache_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

func TestFailSafeThroughAnOutage(t *testing.T) {
	timeline(t, cache.Options{TTL: 5 * minute, FailSafe: 2 * time.Hour, Throttle: minute}, func(r *rig) {
		r.get().loaded("v1")
		r.set("", errDown, time.Second)
		r.at(4 * minute).get().hit("v1")

		// 6:00 The load fails after a second, and the old value stands in.
		first := r.at(6 * minute).get().stale("v1").after(time.Second)
		equal(r.t, "the cause", first.info.Cause, errDown)
		// 6:01 to 7:01 Nobody waits and nothing is tried.
		r.at(7 * minute).get().stale("v1").after(0).aged(7 * minute)
		r.wantLoads(2, 0)
		// 7:01 The next try fails too.
		r.at(7*minute + time.Second).get().stale("v1").after(time.Second)
		r.wantLoads(3, 0)
		// 7:30 The source is back, which shows when the throttle ends at 8:02.
		r.at(7*minute+30*time.Second).set("v2", nil, 0)
		r.get().stale("v1")
		r.at(8*minute + 2*time.Second).get().loaded("v2")
		r.at(13 * minute).get().hit("v2")
	})
}

func TestThrottlingNeverExtendsTheMaximumAge(t *testing.T) {
	timeline(t, cache.Options{TTL: minute, FailSafe: 10 * minute, Throttle: 4 * minute}, func(r *rig) {
		r.get().loaded("v1")
		r.set("", errDown, 0)
		for _, at := range []time.Duration{minute, 5 * minute, 9 * minute, 10*minute - 1} {
			r.at(at).get().stale("v1")
		}
		r.at(10 * minute).get().fails(errDown)
	})
}

func TestFailSafeIsOnlyForThoseWhoAsk(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		safe := &cache.Options{FailSafe: time.Hour}
		r.get().loaded("v1")
		r.getWith(safe).hit("v1") // which keeps the entry for its sake
		r.set("", errDown, 0)
		r.at(10 * minute).getWith(safe).stale("v1")
		r.get().fails(errDown)
		r.getWith(&cache.Options{FailSafe: 5 * minute}).fails(errDown)
	})
}

func TestMaximumAgeBelowLifetimeIsRaised(t *testing.T) {
	timeline(t, cache.Options{TTL: 10 * minute, FailSafe: minute, Tags: []string{"t"}}, func(r *rig) {
		r.get().loaded("v1")
		equal(r.t, "warnings", r.log.count("below the lifetime"), 1)
		r.set("", errDown, 0)
		r.invalidate("t")
		r.at(9 * minute).get().stale("v1")
		r.at(10 * minute).get().fails(errDown)
	})
}

func TestRuleForErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		denied := errors.New("denied")
		r := newRig(t, cache.Config[string]{
			Defaults:   cache.Options{FailSafe: time.Hour},
			FailSafeOn: func(err error) bool { return !errors.Is(err, denied) },
		})
		r.get().loaded("v1")
		r.set("", denied, 0)
		r.at(minute).get().fails(denied)
		r.set("", errDown, 0)
		r.get().stale("v1")
	})
}

func TestOwnCancellationIsNotCovered(t *testing.T) {
	timeline(t, cache.Options{FailSafe: time.Hour}, func(r *rig) {
		r.get().loaded("v1")
		r.at(minute).set("v2", nil, time.Hour)
		ctx, cancel := context.WithTimeout(r.t.Context(), time.Second)
		defer cancel()
		r.call(ctx, "k", nil).fails(context.DeadlineExceeded)
		r.wantLoads(2, 1)
	})
}

func TestDefaultValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, cache.Config[string]{
			Defaults: cache.Options{FailSafe: time.Hour, UseDefault: true},
			Default:  func(key string) string { return "no " + key },
		})
		r.set("", errDown, 0)
		r.get().is("no k", cache.FromDefault, true)
		r.at(29*time.Second).get().is("no k", cache.FromDefault, true)
		r.wantLoads(1, 0)
		r.getWith(&cache.Options{FailSafe: time.Hour}).fails(errDown)
		r.getWith(&cache.Options{UseDefault: true}).fails(errDown)

		// Any write shows that the source is worth another try.
		r.set("v1", nil, 0)
		r.invalidate("anything")
		r.get().loaded("v1")

		r.set("", errDown, 0)
		r.at(2 * minute).get().stale("v1")
		r.at(2*time.Hour).get().is("no k", cache.FromDefault, true)
	})
}

func TestInvalidatedEntryStandsInButPurgedDoesNot(t *testing.T) {
	timeline(t, cache.Options{TTL: time.Hour, FailSafe: 2 * time.Hour, Tags: []string{"t"}}, func(r *rig) {
		ctx := r.t.Context()
		for name, c := range map[string]struct {
			do       func() error
			standsIn bool
		}{
			"Invalidate":    {func() error { return r.Invalidate(ctx, []string{"t"}, nil) }, true},
			"InvalidateAll": {func() error { return r.InvalidateAll(ctx, nil) }, true},
			"Expire":        {func() error { return r.Expire(ctx, "k", nil) }, true},
			"Remove":        {func() error { return r.Remove(ctx, "k", nil) }, false},
			"Clear":         {func() error { return r.Clear(ctx, nil) }, false},
		} {
			ok(r.t, r.Set(ctx, "k", name, nil))
			r.set("", errDown, 0)
			r.get().hit(name)
			ok(r.t, c.do())
			if c.standsIn {
				r.get().stale(name)
			} else {
				r.get().fails(errDown)
			}
		}
	})
}

func TestInvalidationEndsTheThrottle(t *testing.T) {
	timeline(t, cache.Options{FailSafe: time.Hour, Tags: []string{"t"}}, func(r *rig) {
		r.get().loaded("v1")
		r.set("", errDown, 0)
		r.at(minute).get().stale("v1")
		r.set("v2", nil, 0)
		r.invalidate("other")
		r.get().stale("v1")
		r.invalidate("t")
		r.get().loaded("v2")
	})
}

func TestImpatientCallerHidesNoWriteFromOthers(t *testing.T) {
	timeline(t, cache.Options{TTL: time.Hour, FailSafe: 2 * time.Hour, Tags: []string{"t"}}, func(r *rig) {
		impatient := r.with(func(o *cache.Options) { o.HardTimeout, o.CancelOnTimeout = 10*ms, true })
		r.get().loaded("v1")
		r.set("v2", nil, 20*ms)
		r.invalidate("t")
		r.getWith(impatient).stale("v1").after(10 * ms)
		r.getWith(impatient).stale("v1").after(0)
		r.get().loaded("v2")
	})
}

func TestGet(t *testing.T) {
	timeline(t, cache.Options{FailSafe: time.Hour}, func(r *rig) {
		get := func(allowStale bool) answer {
			value, info, err := r.Get(r.t.Context(), "k", r.with(func(o *cache.Options) { o.AllowStale = allowStale }))
			return answer{r.t, value, info, err, 0}
		}
		get(true).fails(cache.ErrNotFound)
		ok(r.t, r.Set(r.t.Context(), "k", "v", nil))
		get(false).hit("v")
		r.at(minute)
		get(false).fails(cache.ErrNotFound)
		get(true).stale("v")
		r.at(time.Hour)
		get(true).fails(cache.ErrNotFound)
	})
}
