package cache_test

import (
	"context"
	"testing"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/marked"
)

// getWhen reads a value that a change to column a of row 1 or 2 invalidates.
// during runs while it is being loaded.
func (r *rig) getWhen(during func()) answer {
	value, info, err := r.GetOrLoad(r.t.Context(), "k", func(ctx context.Context, l *cache.Load[string]) (string, error) {
		l.Expect("row:1", "column:a")
		l.Conditions = []cache.Condition{{{"row:1", "row:2"}, {"column:a"}}}
		during()
		return r.load(ctx, l)
	}, nil)
	return answer{t: r.t, value: value, info: info, err: err}
}

func nothing() {}

func TestConditionNeedsATagOfEachList(t *testing.T) {
	timeline(t, cache.Options{Tags: []string{"t"}}, func(r *rig) {
		r.getWhen(nothing).loaded("v1")
		// Each hit also settles that what has moved so far does not count.
		for _, tags := range [][]string{{"row:1", "row:2", "column:b"}, {"row:3", "column:a"}, {"row:1"}} {
			r.invalidate(tags...)
			r.getWhen(nothing).hit("v1")
		}
		for _, tags := range [][]string{{"row:2", "column:a"}, {"t"}} {
			r.invalidate(tags...)
			r.getWhen(nothing).loaded("v1")
		}
		r.invalidate("t")
		r.getWhen(func() { r.invalidate("row:2", "column:a") }).loaded("v1")
		r.getWhen(nothing).loaded("v1")
	})
}

func TestConditionsAreShared(t *testing.T) {
	fleet(t, withDefaults(cache.Options{}), func(a, b node, more func() node) {
		a.getWhen(nothing).loaded("v1")
		a.invalidate("row:1", "column:b")
		b.getWhen(nothing).shared("v1")
		a.invalidate("row:2", "column:a")
		b.getWhen(nothing).loaded("v1")

		// Nor does a node believe the shared copy while it owes what meets the condition.
		c := more()
		c.store.setDown(true)
		c.invalidate("row:1", "column:a")
		c.store.setDown(false)
		c.getWhen(nothing).loaded("v1")
	})
}

func TestLateTagOfAConditionCountsAsMovedInL2(t *testing.T) {
	fleet(t, withDefaults(cache.Options{}), func(a, b node, more func() node) {
		a.getWhen(func() { b.invalidate("elsewhere") }).loaded("v1")
		b.getWhen(nothing).shared("v1")
		b.invalidate("row:3", "column:a")
		b.getWhen(nothing).hit("v1")
		more().getWhen(nothing).loaded("v1")
	})
}

func TestMarkedTagMovesWithAllButItself(t *testing.T) {
	mine, other := marked.Tag("t", "mine"), marked.Tag("t", "other")
	for _, held := range []string{"t", mine} {
		for _, sent := range []string{"t", mine, other, marked.Tag("u", "other")} {
			want := sent == "t" || sent == other || sent == mine && held == "t"
			equal(t, "Reaches", marked.Reaches(sent, held), want)
			timeline(t, cache.Options{Tags: []string{held}}, func(r *rig) {
				r.get().loaded("v1")
				r.invalidate(sent)
				equal(r.t, held+" moved by "+sent, r.get().info.Source == cache.FromLoader, want)
			})
		}
	}
}

func TestUnmodifiedValueKeepsItsConditions(t *testing.T) {
	timeline(t, cache.Options{Tags: []string{"t"}, TTL: minute, FailSafe: 10 * minute}, func(r *rig) {
		r.getWhen(nothing).loaded("v1")
		for i, tags := range [][]string{{"row:2", "column:a"}, {"t"}} {
			r.at(time.Duration(i+1) * minute)
			value, _, err := r.GetOrLoad(r.t.Context(), "k", func(_ context.Context, l *cache.Load[string]) (string, error) {
				l.Options.Tags = nil
				return "", cache.ErrNotModified
			}, nil)
			answer{t: r.t, value: value, err: err}.loaded("v1")
			r.invalidate("row:1", "column:b")
			r.getWhen(nothing).hit("v1")
			r.invalidate(tags...)
			r.getWhen(nothing).loaded("v1")
		}
	})
}
