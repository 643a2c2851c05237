package cache_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

func TestMissesShareOneLoadThoughTheFirstCancels(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("v1", nil, time.Second)
		ctx, cancel := context.WithCancel(r.t.Context())
		first := r.begin(ctx, nil)
		var others []<-chan answer
		for range 99 {
			others = append(others, r.begin(r.t.Context(), nil))
		}
		cancel()
		(<-first).fails(context.Canceled).after(0)
		for _, other := range others {
			(<-other).loaded("v1").after(time.Second)
		}
		r.wantLoads(1, 0)
	})
}

func TestWaiterTakesOverFromAnInlineCaller(t *testing.T) {
	timeline(t, cache.Options{Inline: true, FailSafe: time.Hour, UseDefault: true}, func(r *rig) {
		r.set("v1", nil, time.Second)
		ctx, cancel := context.WithCancel(r.t.Context())
		first := r.begin(ctx, nil)
		others := []<-chan answer{r.begin(r.t.Context(), nil), r.begin(r.t.Context(), nil)}
		r.at(400 * ms)
		cancel()
		(<-first).fails(context.Canceled).after(400 * ms)
		for _, other := range others {
			(<-other).loaded("v1").after(1400 * ms)
		}
		r.wantLoads(2, 1)
	})
}

func TestInlineYieldsToATimeout(t *testing.T) {
	timeline(t, cache.Options{Inline: true, HardTimeout: 100 * ms}, func(r *rig) {
		r.set("v1", nil, time.Second)
		r.get().fails(context.DeadlineExceeded).after(100 * ms)
		r.at(time.Second).get().hit("v1")
		r.wantLoads(1, 0)
	})
}

func TestMissesShareOneError(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("", errDown, time.Second)
		a, b := r.begin(context.Background(), nil), r.begin(r.t.Context(), nil)
		(<-a).fails(errDown)
		(<-b).fails(errDown)
		r.wantLoads(1, 0)
	})
}

func TestLoadEndsWithItsLastWaiter(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("v1", nil, time.Second)
		ctx, cancel := context.WithCancel(r.t.Context())
		a, b := r.begin(ctx, nil), r.begin(ctx, nil)
		cancel()
		(<-a).fails(context.Canceled)
		(<-b).fails(context.Canceled)
		r.wantLoads(1, 1)
		r.get().loaded("v1")
	})
}

func TestSoftTimeout(t *testing.T) {
	timeline(t, cache.Options{FailSafe: time.Hour, SoftTimeout: 100 * ms}, func(r *rig) {
		r.set("v1", nil, time.Second)
		r.get().loaded("v1").after(time.Second) // there is nothing else to serve

		r.at(minute).set("v2", nil, time.Second)
		loader := r.begin(r.t.Context(), nil)
		waiter := r.at(minute+50*ms).begin(r.t.Context(), nil)
		(<-loader).stale("v1").after(100 * ms)
		(<-waiter).stale("v1").after(100 * ms)
		r.at(minute + 500*ms).get().stale("v1").after(0)
		r.at(minute + time.Second).get().hit("v2")
		r.wantLoads(2, 0)
	})
}

func TestSoftTimeoutNeverServesAnInvalidatedEntry(t *testing.T) {
	timeline(t, cache.Options{FailSafe: time.Hour, SoftTimeout: 100 * ms, Tags: []string{"t"}}, func(r *rig) {
		r.get().loaded("v1")
		r.at(minute).set("v2", nil, time.Second)
		r.invalidate("t")
		r.get().loaded("v2").after(time.Second)
	})
}

func TestHardTimeout(t *testing.T) {
	timeline(t, cache.Options{HardTimeout: 2 * time.Second}, func(r *rig) {
		r.set("v1", nil, 5*time.Second)
		err := r.get().fails(context.DeadlineExceeded).after(2 * time.Second).err
		if timeout, typed := errors.AsType[*cache.TimeoutError](err); !typed || timeout.After != 2*time.Second {
			r.t.Errorf("got %#v", err)
		}
		r.get().fails(context.DeadlineExceeded).after(2 * time.Second) // a waiter has its own
		r.at(5 * time.Second).get().hit("v1")
		r.wantLoads(1, 0)

		r.at(time.Second * 40).getWith(r.with(func(o *cache.Options) { o.FailSafe = time.Hour })).stale("v1").after(2 * time.Second)
	})
}

func TestCancelOnTimeout(t *testing.T) {
	timeline(t, cache.Options{HardTimeout: time.Second, CancelOnTimeout: true}, func(r *rig) {
		r.set("v1", nil, 5*time.Second)
		r.get().fails(context.DeadlineExceeded)
		r.wantLoads(1, 1)

		// The load goes on for a caller that still waits.
		impatient, patient := r.begin(r.t.Context(), nil), r.begin(r.t.Context(), &cache.Options{})
		(<-impatient).fails(context.DeadlineExceeded)
		(<-patient).loaded("v1")
		r.wantLoads(2, 1)
	})
}

func TestLockTimeout(t *testing.T) {
	timeline(t, cache.Options{LockTimeout: time.Second}, func(r *rig) {
		r.set("slow", nil, 10*time.Second)
		first := r.begin(r.t.Context(), nil)
		r.set("quick", nil, 10*ms)
		r.get().loaded("quick").after(time.Second + 10*ms)
		(<-first).loaded("slow").after(10 * time.Second)
		r.get().hit("quick")
	})
}

func TestHungBackgroundLoadEndsAtItsDeadline(t *testing.T) {
	timeline(t, cache.Options{HardTimeout: time.Second}, func(r *rig) {
		r.set("never", nil, 1000*time.Hour)
		r.get().fails(context.DeadlineExceeded)
		r.set("v1", nil, 0)
		r.at(30 * time.Second).get().fails(context.DeadlineExceeded)
		// One that would wait for good gets a new load at the deadline.
		r.at(50 * time.Second).getWith(&cache.Options{}).loaded("v1").after(10 * time.Second)
		r.wantLoads(2, 1)
	})
}

func TestPatientCallerOutlastsTheLoadDeadline(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("slow", nil, 5*minute)
		patient := r.begin(r.t.Context(), nil)
		r.set("quick", nil, 0)
		r.at(minute).get().loaded("quick").after(0)
		(<-patient).loaded("slow")
	})
}

func TestBackgroundLoadsAreCapped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, cache.Config[string]{MaxBackground: 2, Defaults: cache.Options{HardTimeout: ms}})
		r.set("v1", nil, 10*time.Second)
		for i := range 5 {
			r.call(t.Context(), fmt.Sprint(i), nil).fails(context.DeadlineExceeded)
		}
		r.wantLoads(5, 3)
		r.getWith(&cache.Options{}).loaded("v1").after(10 * time.Second)
		r.call(t.Context(), "5", nil).fails(context.DeadlineExceeded)
		r.wantLoads(7, 3)
	})
}

func TestLoaderThatPanicsOrExits(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		for _, ctx := range []context.Context{r.t.Context(), context.Background()} {
			_, _, err := r.GetOrLoad(ctx, "k", func(context.Context, *cache.Load[string]) (string, error) { panic("oops") }, nil)
			if p, typed := errors.AsType[*cache.PanicError](err); !typed || p.Value != "oops" || len(p.Stack) == 0 {
				r.t.Errorf("got %v", err)
			}
		}
		if _, _, err := r.GetOrLoad(r.t.Context(), "k", func(context.Context, *cache.Load[string]) (string, error) {
			runtime.Goexit()
			return "", nil
		}, nil); err == nil {
			r.t.Error("no error after Goexit")
		}
		r.get().loaded("v1")
	})
}

func TestEagerRefresh(t *testing.T) {
	timeline(t, cache.Options{TTL: 10 * minute, Eager: 0.9, FailSafe: time.Hour, SoftTimeout: 100 * ms}, func(r *rig) {
		r.get().loaded("v1")
		r.set("v2", nil, time.Second)

		// Before the window, a hit is only a hit.
		r.at(9*minute - 1).get().hit("v1")
		r.at(9*minute+20*time.Second).wantLoads(1, 0) // no timer starts a refresh
		// Inside it, hits return at once and start one refresh among them.
		r.get().hit("v1").after(0)
		r.get().hit("v1").after(0)
		r.wantLoads(2, 0)
		r.at(9*minute + 21*time.Second).get().hit("v2").aged(0)
		// With no request in the next window the entry expires, and the soft timeout applies.
		r.set("v3", nil, time.Second)
		r.at(20 * minute).get().stale("v2").after(100 * ms)
		r.at(20*minute + time.Second).get().hit("v3")
		r.wantLoads(3, 0)
	})
}

func TestFailedEagerRefreshLeavesTheEntry(t *testing.T) {
	timeline(t, cache.Options{TTL: 10 * minute, Eager: 0.5}, func(r *rig) {
		r.get().loaded("v1")
		r.set("", errDown, 0)
		r.at(5 * minute).get().hit("v1")
		r.at(5*minute + 29*time.Second).get().hit("v1")
		r.wantLoads(2, 0)
		r.at(10*minute - 1).get().hit("v1")
		r.wantLoads(3, 0)
		r.at(10 * minute).get().fails(errDown)
	})
}

func TestEagerOutsideItsRangeIsOff(t *testing.T) {
	for _, share := range []float64{-1, 1, 2} {
		timeline(t, cache.Options{Eager: share}, func(r *rig) {
			r.get().loaded("v1")
			r.at(29 * time.Second).get().hit("v1")
			r.wantLoads(1, 0)
		})
	}
}

func TestErrorFromBeforeAnInvalidationIsNotShared(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("", errDown, time.Second)
		go func() {
			_, _, _ = r.GetOrLoad(r.t.Context(), "k", func(ctx context.Context, l *cache.Load[string]) (string, error) {
				defer l.Expect("late")
				return r.load(ctx, l)
			}, nil)
		}()
		early := r.at(100*ms).begin(r.t.Context(), nil)
		r.set("mended", nil, 0)
		r.invalidate("late")
		late := r.begin(r.t.Context(), nil)
		(<-early).fails(errDown)
		(<-late).loaded("mended")
	})
}
