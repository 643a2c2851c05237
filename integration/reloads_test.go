package integration

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/hints"
)

// These tests are of the short cuts that a statement's later loads take.

var again = hints.Options{Refresh: hints.On}

// A reload that finds the same rows keeps the old result, with what that depends on.
func TestUnchangedReloadDependsOnTheSame(t *testing.T) {
	for _, params := range []string{"", "redis"} {
		w := newWorld(t, blogSchema)
		if params != "" {
			params = "&" + w.redis()
		}
		h := w.open(everyRead + params)
		const body = "SELECT body FROM posts WHERE id = $1"
		for range 40 {
			h.with(again).read(body, 1).miss("")
			h.with(again).read(body, 4).miss("")
		}
		h.exec("UPDATE posts SET views = 1 WHERE id = 1")
		h.read(body, 1).hit("")
		h.exec("UPDATE posts SET body = 'other' WHERE id = 2")
		equal(t, "the dependence", h.read(body, 1).hit("").status.DependsOn, cachedpgx.OnValues|cachedpgx.OnColumns)
		h.exec("UPDATE posts SET body = 'mine' WHERE id = 1")
		h.read(body, 1).miss("mine")

		w.oracle().exec("UPDATE posts SET body = 'theirs' WHERE id = 1")
		h.with(again).read(body, 1).miss("theirs")
		h.exec("INSERT INTO posts (slug, body) VALUES ('four', 'new')")
		h.read(body, 1).hit("theirs")
		h.read(body, 4).miss("new")
	}
}

// These leave the read's rows as they are, but change the tags of the writes to them.
func TestUnchangedReloadFollowsAnotherProgramsMigration(t *testing.T) {
	for schema, migration := range map[string]string{
		"CREATE TABLE pairs (a int PRIMARY KEY, b int, n int)":                                                          "ALTER TABLE pairs DROP CONSTRAINT pairs_pkey, ADD PRIMARY KEY (b)",
		"CREATE TABLE whole (a int, b int, n int) PARTITION BY LIST (a); CREATE TABLE pairs PARTITION OF whole DEFAULT": "ALTER TABLE whole RENAME TO renamed",
	} {
		w := newWorld(t, schema+"; INSERT INTO pairs VALUES (1, 2, 0)")
		const catalogTTL, sum = 500 * time.Millisecond, "SELECT a + b + n FROM pairs WHERE a = $1"
		h := w.open(everyRead, func(c *cachedpgx.Config) { c.CatalogTTL = catalogTTL })
		h.read(sum, 1).miss("3")
		w.oracle().exec(migration)
		time.Sleep(catalogTTL)
		for other := range 10 { // past the loads that learn keys
			h.read(sum, 10+other).miss("")
		}
		h.with(again).read(sum, 1).miss("3")
		h.exec("UPDATE pairs SET n = 1 WHERE b = 2")
		h.read(sum, 1).miss("4")
	}
}

func TestWaiterTakesOverAQuickLoadWhoseCallerLeaves(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h, key := w.open(""), 100
	// A busy machine can make any load too slow to count as quick.
	eventually(t, "a load has run on its caller's goroutine", func() bool {
		for range 40 {
			key++
			h.read(readItem, key).miss("")
		}
		h.exec(renameTea, "chai")
		locker := must(w.plain.Begin())(t)
		must(locker.Exec("LOCK items"))(t)
		ctx, cancel := context.WithCancel(t.Context())
		first := background(func() reading { return client{w, h.db, ctx}.read(readItem, 1) })
		w.awaitBlocked(1)
		inline := slices.ContainsFunc(strings.Split(goroutines(), "\n\n"), func(stack string) bool {
			return strings.Contains(stack, "callLoader") && strings.Contains(stack, "QueryContext")
		})
		second := background(func() reading { return h.within(time.Minute).read(readItem, 1) })
		eventually(t, "the second caller waits", func() bool { return strings.Count(goroutines(), "(*reading).fetch") == 2 })
		cancel()
		if err := (<-first).err; !errors.Is(err, context.Canceled) {
			t.Fatalf("the first caller got %v", err)
		}
		check(t, locker.Rollback())
		(<-second).miss("chai")
		h.read(readItem, 1).hit("chai")
		return inline
	})
}
