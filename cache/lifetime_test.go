package cache_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

func TestLifetime(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.get().loaded("v1")
		r.set("v2", nil, 0)
		r.at(30*time.Second - 1).get().hit("v1").aged(30*time.Second - 1)
		r.at(30 * time.Second).get().loaded("v2")
	})
}

func TestErrorsAreNotStored(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("", errDown, 0)
		r.get().fails(errDown)
		r.set("v1", nil, 0)
		r.get().loaded("v1")
	})
}

func TestReaderKeepsItsOwnShorterLifetime(t *testing.T) {
	timeline(t, cache.Options{TTL: time.Hour}, func(r *rig) {
		brief := r.with(func(o *cache.Options) { o.TTL = time.Second })
		r.get().loaded("v1")
		r.set("v2", nil, 0)
		r.at(999 * ms).getWith(brief).hit("v1")
		r.at(time.Second).get().hit("v1")
		r.getWith(brief).loaded("v2")
	})
}

func TestOverridesLeaveDefaultsAlone(t *testing.T) {
	timeline(t, cache.Options{TTL: minute, Tags: []string{"a"}}, func(r *rig) {
		o := r.Defaults()
		o.TTL, o.Tags[0] = time.Hour, "b"
		_, _, err := r.GetOrLoad(r.t.Context(), "k", func(_ context.Context, l *cache.Load[string]) (string, error) {
			l.Options.TTL, l.Options.Tags[0] = time.Second, "c"
			return "v", nil
		}, o)
		ok(r.t, err)
		equal(r.t, "the call's options", fmt.Sprint(o.TTL, o.Tags), "1h0m0s [b]")
		equal(r.t, "the defaults", fmt.Sprint(r.Defaults().TTL, r.Defaults().Tags), "1m0s [a]")
	})
}

func TestJitterSpreadsExpiry(t *testing.T) {
	timeline(t, cache.Options{TTL: minute, Jitter: 10 * time.Second}, func(r *rig) {
		const keys = 1000
		for i := range keys {
			r.call(r.t.Context(), fmt.Sprint(i), nil).loaded("v1")
		}
		fresh := func() (n int) {
			for i := range keys {
				if _, _, ok := r.Peek(fmt.Append(nil, i), nil); ok {
					n++
				}
			}
			return n
		}
		r.at(minute - 1)
		equal(r.t, "fresh before the lifetime", fresh(), keys)
		if r.at(minute + 5*time.Second); fresh() < 300 || fresh() > 700 {
			r.t.Errorf("%d fresh halfway through the jitter", fresh())
		}
		r.at(minute + 10*time.Second)
		equal(r.t, "fresh after the jitter", fresh(), 0)
	})
}

func TestEmptyValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, cache.Config[string]{
			Defaults: cache.Options{TTL: time.Hour, EmptyTTL: 10 * time.Second, FailSafe: 2 * time.Hour},
			IsEmpty:  func(v string) bool { return v == "" },
		})
		r.set("", nil, 0)
		r.get().loaded("")
		r.set("v1", nil, 0)
		r.at(9 * time.Second).get().hit("")
		r.at(10 * time.Second).get().loaded("v1")
		r.at(50 * minute).get().hit("v1")

		// An empty value that is not stored still supersedes the old one.
		r.set("", nil, 0)
		r.getWith(r.with(func(o *cache.Options) { o.EmptyTTL, o.Refresh = -1, true })).loaded("")
		r.set("", errDown, 0)
		r.get().fails(errDown)
	})
}

func TestRefreshAndSkippingL1(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.get().loaded("v1")
		r.set("v2", nil, 0)
		r.getWith(&cache.Options{Refresh: true}).loaded("v2")
		r.get().hit("v2")

		r.set("v3", nil, 0)
		r.getWith(&cache.Options{L1: cache.NoWrite}).hit("v2")
		r.getWith(&cache.Options{L1: cache.Skip}).loaded("v3")
		r.get().hit("v2")
		r.getWith(&cache.Options{L1: cache.NoRead}).loaded("v3")
		r.get().hit("v3")

		r.at(minute).getWith(&cache.Options{L1: cache.NoWrite}).loaded("v3")
		r.get().loaded("v3")
	})
}

func TestRefreshIsNotUndoneByAnEarlierLoad(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.set("old", nil, time.Second)
		slow := r.begin(r.t.Context(), nil)
		r.set("new", nil, 0)
		r.getWith(&cache.Options{Refresh: true}).loaded("new").after(0)
		(<-slow).loaded("old")
		r.get().hit("new")
	})
}

func TestMemoryIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, cache.Config[string]{MaxBytes: 1 << 20})
		r.set(strings.Repeat("x", 10_000), nil, 0)
		for i := range 1000 {
			r.call(t.Context(), fmt.Sprint(i), nil)
		}
		if s := r.Stats(); s.Bytes > 1<<20 || s.Bytes < 900<<10 || s.Evictions != uint64(1000-s.Entries) {
			t.Errorf("after ten times the limit: %+v", s)
		}

		r.getWith(&cache.Options{Size: 2 << 20}).loaded(r.value)
		r.get().loaded(r.value) // it was too large to store

		r.at(2 * minute)
		equal(t, "the bytes of expired entries", r.Stats().Bytes, 0)
	})
}

func TestPinning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, cache.Config[string]{MaxBytes: 1 << 20})
		pinned := &cache.Options{Pin: true, Size: 100 << 10}
		for i := range 8 {
			r.call(t.Context(), fmt.Sprint("pin", i), pinned)
		}
		if s := r.Stats(); s.PinnedBytes < 500<<10 || s.PinnedBytes > 512<<10 {
			t.Errorf("%d bytes are pinned, want five entries", s.PinnedBytes)
		}
		equal(t, "warnings", r.log.count("storing one unpinned"), 1)

		for i := range 2000 {
			r.call(t.Context(), fmt.Sprint(i%200), &cache.Options{Size: 20 << 10})
		}
		for i := range 5 {
			r.call(t.Context(), fmt.Sprint("pin", i), pinned).hit("v1")
		}
		if s := r.Stats(); s.Bytes > 1<<20 {
			t.Errorf("%d bytes, with the pinned ones", s.Bytes)
		}
		r.at(2 * minute)
		equal(t, "pinned bytes after expiry", r.Stats().PinnedBytes, 0)
	})
}

func TestBadConfigurationNamesTheField(t *testing.T) {
	for field, config := range map[string]cache.Config[string]{
		"MaxBytes":    {MaxBytes: -1},
		"SoftTimeout": {Defaults: cache.Options{SoftTimeout: -1}},
		"LockTTL":     {L2: cache.L2Config{LockTTL: time.Second}},
	} {
		if _, err := cache.New(config); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("bad %s: got error %v", field, err)
		}
	}
	timeline(t, cache.Options{}, func(r *rig) {
		if err := r.getWith(&cache.Options{TTL: -1}).err; err == nil || !strings.Contains(err.Error(), "TTL") {
			r.t.Errorf("a negative TTL: got error %v", err)
		}
	})
}

func TestCloseEndsLoads(t *testing.T) {
	timeline(t, cache.Options{}, func(r *rig) {
		r.call(r.t.Context(), "other", nil).loaded("v1")
		r.set("v1", nil, time.Hour)
		waiting := r.begin(r.t.Context(), nil)
		ok(r.t, r.Close())
		(<-waiting).fails(cache.ErrClosed).after(0)
		r.wantLoads(2, 1)
		r.call(r.t.Context(), "other", nil).fails(cache.ErrClosed)
	})
}
