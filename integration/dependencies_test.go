package integration

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/hints"
)

const blogSchema = itemsSchema + `
CREATE TABLE users (id bigserial PRIMARY KEY, name text, last_seen timestamptz, settings jsonb);
CREATE TABLE posts (id bigserial PRIMARY KEY, slug varchar(40) UNIQUE, body text, views int DEFAULT 0, deleted_at timestamptz);
CREATE TABLE likes (id bigserial PRIMARY KEY, post_id int8 REFERENCES posts ON DELETE CASCADE, user_id int8);
CREATE TABLE lists (id bigserial PRIMARY KEY, user_id int8, title text);
CREATE TABLE entries (id bigserial PRIMARY KEY, list_id int8, user_id int8, title text, done bool);
CREATE TABLE refs (from_id int8, to_id int8);
CREATE VIEW published AS SELECT id, slug, body FROM posts WHERE deleted_at IS NULL AND slug NOT IN ('draft', 'test');
CREATE FUNCTION count_view() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE posts SET views = views + 1 WHERE id = NEW.post_id; RETURN NULL; END $$;
CREATE TRIGGER count_view AFTER INSERT ON likes FOR EACH ROW EXECUTE FUNCTION count_view();
INSERT INTO users (name) VALUES ('ann'), ('bob');
INSERT INTO posts (slug, body) VALUES ('one', ''), ('two', ''), ('three', '');
INSERT INTO likes (post_id, user_id) VALUES (1, 1), (2, 1), (3, 1);
INSERT INTO lists (user_id, title) VALUES (1, 'a'), (2, 'b');
INSERT INTO entries (list_id, user_id, title) SELECT least(n, 2), least(n, 2), 'e' FROM generate_series(1, 300) n;
INSERT INTO refs VALUES (1, 2), (2, 3), (2, 5);`

const everyRead = "cache_mode=all&cache_ttl=1h"

// pairs holds spellings of a read, writes that leave it alone, and then writes that change it.
var pairs = map[string]struct{ reads, elsewhere, here []statementWithArgs }{
	"value without an index": {
		reads: []statementWithArgs{
			withArgs(`SELECT count(*) FROM "likes" WHERE post_id = $1`, uint(1)),
			withArgs(`SELECT COUNT("likes"."id") FROM "likes" WHERE "likes"."post_id" = $1`, 1),
			withArgs(`SELECT count(*) FROM "likes" AS "like" WHERE ("like"."post_id" IN (1, 9))`),
		},
		elsewhere: []statementWithArgs{
			withArgs(`INSERT INTO "likes" ("post_id","user_id") VALUES ($1,$2),($3,$4) RETURNING "id"`, 2, 2, 3, 2),
			withArgs(`INSERT INTO "likes" ("id", "post_id", "user_id") VALUES (DEFAULT, 2, 3) RETURNING "id"`),
			withArgs(`DELETE FROM likes WHERE post_id = $1 AND user_id = $2`, 2, 1),
			withArgs(`DELETE FROM "likes" WHERE "likes"."id" = $1`, 3),
			withArgs(`DELETE FROM posts WHERE id = $1`, 3),
		},
		here: []statementWithArgs{withArgs(`UPDATE likes SET post_id = 1 WHERE user_id = 2`), withArgs(`DELETE FROM likes WHERE id = 1`), withArgs(`DELETE FROM posts WHERE slug = 'one'`)},
	},
	"value and a write by key": {
		reads: []statementWithArgs{
			withArgs(`SELECT "id","body" FROM "posts" WHERE slug = $1 AND "posts"."deleted_at" IS NULL ORDER BY "posts"."id" LIMIT $2`, "one", 1),
			withArgs("-- name: GetPost :one\nSELECT id, slug, body FROM published WHERE slug = $1 LIMIT 1;", "one"),
		},
		elsewhere: []statementWithArgs{
			withArgs(`UPDATE posts SET body = $1 WHERE id = $2`, "x", 2),
			withArgs(`UPDATE "posts" SET "slug"=$1,"body"=$2,"deleted_at"=$3 WHERE "posts"."deleted_at" IS NULL AND "id" = $4`, "2", "y", nil, 2),
			withArgs(`INSERT INTO posts (slug, body) VALUES ($1, '') ON CONFLICT (slug) DO UPDATE SET body = excluded.body`, "three"),
			withArgs(`INSERT INTO likes (post_id) VALUES (1)`), // its trigger sets only views
		},
		here: []statementWithArgs{withArgs(`UPDATE posts SET body = 'x' WHERE id = 1`), withArgs(`UPDATE posts SET slug = 'old' WHERE id = 1`), withArgs(`UPDATE posts SET slug = 'one' WHERE id = 2`)},
	},
	"join key": {
		reads: []statementWithArgs{
			withArgs(`SELECT i.*, l.title FROM entries i JOIN lists l ON l.id = i.list_id WHERE i.user_id = $1 ORDER BY 1`, 1),
			withArgs(`SELECT "entry"."title", "list"."title" AS "list__title" FROM "entries" AS "entry" LEFT JOIN "lists" AS "list" ON ("list"."id" = "entry"."list_id") WHERE (entry.user_id = 1) ORDER BY 1, 2`),
		},
		elsewhere: []statementWithArgs{
			withArgs(`UPDATE "lists" AS "list" SET "title" = 'c' WHERE ("list"."id" = 2)`),
			withArgs(`UPDATE entries SET title = $1 WHERE id = $2`, "f", 2),
			withArgs(`UPDATE entries SET title = 'g' WHERE user_id = $1`, 2),
			withArgs(`INSERT INTO lists (user_id, title) VALUES (1, 'd')`),
		},
		here: []statementWithArgs{withArgs(`UPDATE lists SET title = 'x' WHERE user_id = 1`), withArgs(`UPDATE entries SET list_id = 2 WHERE id = 1`), withArgs(`UPDATE lists SET title = 'y' WHERE id = 2`)},
	},
	"column": {
		reads: []statementWithArgs{withArgs(`SELECT l.*, u.name FROM lists l LEFT JOIN users u ON u.id = l.user_id WHERE l.user_id = $1`, 1)},
		elsewhere: []statementWithArgs{
			withArgs(`UPDATE users SET last_seen = now() WHERE id = $1`, 1),
			withArgs(`UPDATE users SET last_seen = now(), settings = '{}'`),
			withArgs(`INSERT INTO users (name) VALUES ('cy')`),
		},
		here: []statementWithArgs{withArgs(`UPDATE users SET name = 'amy' WHERE id = 1`), withArgs(`DELETE FROM users WHERE name = 'amy'`), withArgs(`INSERT INTO users VALUES (1, 'al')`)},
	},
	"keys without a foreign key": {
		reads: []statementWithArgs{
			withArgs(`SELECT to_id FROM refs WHERE from_id = $1 AND to_id IN (SELECT id FROM posts WHERE deleted_at IS NULL)`, 1),
			withArgs(`SELECT b.slug FROM posts a JOIN refs r ON r.from_id = a.id JOIN posts b ON b.id = r.to_id WHERE a.slug = $1 AND b.deleted_at IS NULL`, "one"),
			withArgs(`SELECT DISTINCT "posts"."slug" FROM "posts" JOIN (SELECT "refs"."to_id" FROM "refs" WHERE "refs"."from_id" = $1) AS "t1" ON "posts"."id" = "t1"."to_id" WHERE "posts"."deleted_at" IS NULL`, 1),
		},
		elsewhere: []statementWithArgs{withArgs(`INSERT INTO posts (slug) VALUES ($1) RETURNING id`, "four"), withArgs(`INSERT INTO refs VALUES (3, 1)`)},
		here:      []statementWithArgs{withArgs(`UPDATE posts SET deleted_at = now() WHERE id = 2`), withArgs(`INSERT INTO refs VALUES (1, 3)`)},
	},
	"a key that a new row takes": {
		reads:     []statementWithArgs{withArgs(`SELECT to_id FROM refs WHERE from_id = $1 AND to_id IN (SELECT id FROM posts) ORDER BY 1`, 2)},
		elsewhere: []statementWithArgs{withArgs(`INSERT INTO posts (id) VALUES (9)`)},
		here:      []statementWithArgs{withArgs(`INSERT INTO posts (slug) VALUES ('four'), ('five')`)},
	},
}

func TestWritesLeaveOtherRowsAndColumnsAlone(t *testing.T) {
	for _, way := range []string{"in memory", "through Redis", "with its own watched writes", "with another program's writes"} {
		for name, c := range pairs {
			t.Run(way+", "+name, func(t *testing.T) {
				w := newWorld(t, blogSchema)
				reader, write := w.readerAndWriter(way)
				for _, read := range c.reads {
					reader.read(read.sql, read.args...)
				}
				for i, change := range slices.Concat(c.elsewhere, c.here) {
					before := w.oracle().read(c.reads[0].sql, c.reads[0].args...).text
					// In Redis, writes that meet a condition only together invalidate too.
					if way == "through Redis" && 0 < i && i < len(c.elsewhere) {
						loader := w.open(everyRead + "&" + w.redis()).with(hints.Options{Refresh: hints.On})
						for _, read := range c.reads {
							loader.read(read.sql, read.args...)
						}
					}
					write(change)
					for n, read := range c.reads {
						want, executions := w.oracle().read(read.sql, read.args...).text, w.wire.Executions(read.sql)
						r := reader.read(read.sql, read.args...).is(want)
						if i < len(c.elsewhere) {
							r.require(r.status.Hit && w.wire.Executions(read.sql) == executions, "a hit after "+change.sql)
						} else if n == 0 && want == before {
							t.Errorf("%s changes nothing", change.sql)
						}
					}
				}
			})
		}
	}
}

// readerAndWriter returns a handle, and a function that returns once that knows of a write.
func (w *world) readerAndWriter(way string) (*handle, func(statementWithArgs)) {
	switch way {
	case "in memory":
		h := w.open(everyRead)
		return h, func(s statementWithArgs) { h.exec(s.sql, s.args...) }
	case "through Redis":
		writer := w.open(w.redis())
		return w.open(everyRead + "&cache_l1=off&" + w.redis()), func(s statementWithArgs) { writer.exec(s.sql, s.args...) }
	}
	w.installWatch("--all")
	h := w.open(everyRead + "&" + watching)
	writer := h.client
	if way == "with another program's writes" {
		writer = w.oracle()
	}
	w.settle(h)
	return h, func(s statementWithArgs) {
		writer.exec(s.sql, s.args...)
		w.settle(h)
	}
}

const (
	postBySlug = "SELECT body FROM posts WHERE slug = $1"
	probe      = "cachedpgx: keys"
)

func TestKeysAreLearnedOnlyWhileThatPays(t *testing.T) {
	w := newWorld(t, blogSchema)
	h := w.open(everyRead)
	for n := range 50 {
		h.read(postBySlug, fmt.Sprint(n)).miss("")
	}
	trial := w.wire.Executions(probe)
	if trial == 0 || trial > 10 {
		t.Errorf("%d of 50 first loads have learned keys", trial)
	}
	equal(t, "the dependence", h.read(postBySlug, "one").miss("").status.DependsOn, cachedpgx.OnValues|cachedpgx.OnColumns)

	// A load that finds the result as it was makes the next ones learn.
	for range 2 {
		h.exec("UPDATE posts SET body = body || 'x' WHERE id = 2")
		h.read(postBySlug, "one").miss("")
	}
	h.exec("UPDATE posts SET body = body || 'x' WHERE id = 2")
	equal(t, "the dependence", h.read(postBySlug, "one").hit("").status.DependsOn.String(), "learned keys, columns")
	equal(t, "further probes", w.wire.Executions(probe)-trial, 1)
}

// The write has named the read's own value, so learned keys would not have spared the load.
func TestKeysAreNotLearnedAfterAWriteByValue(t *testing.T) {
	w := newWorld(t, blogSchema)
	h := w.open(everyRead)
	const firstLike = "SELECT min(id) FROM likes WHERE user_id = $1"
	for user := range 10 {
		h.read(firstLike, 10+user)
	}
	trial := w.wire.Executions(probe)
	for range 4 {
		h.read(firstLike, 1).miss("1")
		h.exec("INSERT INTO likes (post_id, user_id) VALUES (1, 1)")
	}
	equal(t, "further probes", w.wire.Executions(probe)-trial, 0)
}

func TestTooManyKeysFallBackToValues(t *testing.T) {
	h := newWorld(t, blogSchema).open(everyRead)
	const titles = "SELECT count(*), min(i.title), min(l.title) FROM entries i JOIN lists l ON l.id = i.list_id WHERE i.user_id = 2"
	equal(t, "the dependence", h.read(titles).status.DependsOn, cachedpgx.OnValues|cachedpgx.OnLearnedKeys|cachedpgx.OnColumns)
	h.exec("UPDATE lists SET title = 'x' WHERE id = 1")
	h.read(titles).hit("299,e,b")
	h.exec("UPDATE entries SET title = 'a' WHERE id = 300")
	h.read(titles).miss("299,a,b")
}

// The probe reads the key, which this role may not.
func TestRefusedProbeDoesNotFailItsRead(t *testing.T) {
	w := newWorld(t, blogSchema+"REVOKE SELECT ON posts FROM CURRENT_USER; GRANT SELECT (slug, body) ON posts TO CURRENT_USER")
	h := w.open(everyRead + "&cache_tx=on")
	in, tx := h.begin(nil)
	in.read(postBySlug, "one").miss("")
	in.exec("UPDATE others SET n = 1")
	check(t, tx.Commit())
	w.open(everyRead).read(postBySlug, "one").miss("")
	equal(t, "the dependence", h.read(postBySlug, "two").miss("").status.DependsOn, cachedpgx.OnValues|cachedpgx.OnColumns)
	equal(t, "probes", w.wire.Executions(probe), 2)
}

// The writer does not know of the column, and so cannot tell its values.
func TestWriterWithAnOldCatalogOutdatesTheTable(t *testing.T) {
	for _, params := range []string{"", "&cache_l1=off"} {
		w := newWorld(t, blogSchema)
		writer := w.open(w.redis())
		writer.exec("DELETE FROM users WHERE id = $1", 2)
		w.oracle().exec("ALTER TABLE users ADD team int DEFAULT 7")
		reader := w.open(everyRead + params + "&" + w.redis())
		const team = "SELECT count(*) FROM users WHERE team = 7"
		reader.read(team).miss("1")
		writer.exec("INSERT INTO users (name) VALUES ('cy')")
		reader.follow("2", team)
	}
}

func TestExplainNamesValuesKeysAndColumns(t *testing.T) {
	w := newWorld(t, blogSchema)
	contains(t, w.tool(0, "explain", "SELECT l.*, u.name FROM lists l JOIN users u ON u.id = l.user_id, published p WHERE l.id = $1", "--dsn", w.directDSN()),
		"rows by the value of id; keys learned through id\n", "keys learned through id; columns id, name\n", "  columns id, slug, body, deleted_at\n")
	contains(t, w.tool(0, "explain", "DELETE FROM posts WHERE id = $1", "--dsn", w.directDSN()), "rows by the value of post_id\n")
	e := must(w.open("").cache.Explain(t.Context(), "UPDATE entries SET done = true WHERE user_id = $1"))(t)
	equal(t, "the parts", fmt.Sprint(e.Writes[0].Parts), "[{[user_id] [] [done]}]")
}
