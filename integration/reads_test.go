package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/hints"
	"github.com/cachedpgx/cachedpgx/keying"
)

func TestOneExecutionHoweverLittleIsRead(t *testing.T) {
	w := newWorld(t, "")
	db := own(sql.Open("cachedpgx", w.dsn()))(t)
	const query = "/* cache:1h */ SELECT n FROM generate_series(1, 100) n"
	for range 10 {
		var n int
		check(t, db.QueryRow(query).Scan(&n))
		equal(t, "the first row", n, 1)
	}
	equal(t, "rows", strings.Count(must(asText(db.Query(query)))(t), ";")+1, 100)
	equal(t, "executions", w.wire.Executions("generate_series"), 1)
}

func TestPartialResultIsNotStored(t *testing.T) {
	w := newWorld(t, "CREATE TABLE fault (at int); INSERT INTO fault VALUES (50)")
	h := w.open("")
	const query = "/* cache:1h */ SELECT 0 / (n - (SELECT at FROM fault)) FROM generate_series(1, 100) n"
	failed := h.read(query)
	failed.refused("22012")
	equal(t, "rows before the error", strings.Count(failed.text, "0"), 49)
	w.oracle().exec("UPDATE fault SET at = 0")
	h.read(query).miss(w.oracle().read(query).text)
}

func TestRawBytesAndColumnsAreTheCallersOwn(t *testing.T) {
	h := newWorld(t, "").open("")
	const query = `/* cache:1h */ SELECT '\x6162'::bytea AS b, '"j"'::json, 't'::text`
	var kept [][]string
	for range 3 {
		rows := must(h.db.Query(query))(t)
		columns := must(rows.Columns())(t)
		var b, j, s sql.RawBytes
		rows.Next()
		kept = append(kept, must(rows.Columns())(t))
		check(t, rows.Scan(&b, &j, &s))
		equal(t, "the row", fmt.Sprint(columns[0], string(b), string(j), string(s)), `bab"j"t`)
		columns[0], b[0], j[0], s[0] = "x", 'x', 'x', 'x'
		check(t, rows.Close())
	}
	equal(t, "the columns that callers have kept", fmt.Sprint(kept), "[[b json text] [b json text] [b json text]]")
}

func TestKeys(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h := w.open("")
	const pair = "/* cache:1h */ SELECT concat($1::text, '+', $2::text)"
	h.read(pair, "a/b", "c").miss("a/b+c")
	h.read(pair, "a", "b/c").miss("a+b/c")
	h.read("/* cache:1h */ SELECT 'a b'").miss("a b")
	h.read("/* cache:1h */ SELECT 'a  b'").miss("a  b")
	reused := new("x")
	h.read(pair, reused, "").miss("x+")
	*reused = "y"
	h.read(pair, reused, "").miss("y+")

	h.read("-- name: GetItem :one\n/* cache:1h */ SELECT name FROM items WHERE id = $1 /* trace=1 */", 1).miss("tea")
	h.read("select /* cache=1h */ NAME from items where id=$1 /* trace=2 */", 1).hit("tea")
	h.read("/* cache:1h */ SELECT name FROM items WHERE id = @id", pgx.NamedArgs{"id": 1}).hit("tea")
	h.read(readItem, pgx.QueryExecModeSimpleProtocol, 1).miss("tea")
	h.read(readItem, pgx.QueryResultFormats{0}, 1).bypass("tea", cachedpgx.BypassArguments)
	h.read("SELECT '/* cache:1h */'").bypass("/* cache:1h */", cachedpgx.BypassNoHint)
	h.read("/* cache:1h */ SELECT $1::json", struct{ hidden *int }{new(1)}).bypass("{}", cachedpgx.BypassArguments)
}

// Statements are made of pieces that differ, or only seem to, in ways that keys fold.
func TestStatementsWithOneKeyGiveOneResult(t *testing.T) {
	w := newWorld(t, `CREATE TABLE t (a int, "A" int, é int, "É" int); INSERT INTO t VALUES (1, 2, 3, 4)`)
	pieces := []string{"a", "A", `"A"`, "é", "É", "1", "e1", "'a'", "'A'", "E", `'\n'`, "x", "'1'", "$$a$$", "-", "+", "<", "=", ".", "::", ":", "text", ","}
	gaps := []string{"", "", " ", "  ", "\n", "/**/", "/* /* */ */", "--\n", "\t"}
	random := rand.New(rand.NewPCG(9, 9))
	results, compared := map[string][2]string{}, 0
	for range 1500 {
		chosen := make([]string, 1+random.IntN(3))
		for i := range chosen {
			chosen[i] = pieces[random.IntN(len(pieces))]
		}
		for range 4 {
			query := "SELECT "
			for _, piece := range chosen {
				query += piece + gaps[random.IntN(len(gaps))]
			}
			query += " FROM t"
			rows, err := w.plain.Query(query, pgx.QueryExecModeExec)
			result := "error"
			if err == nil {
				result = dump(rows, nil)
			}
			key := keying.Normalize(query)
			if earlier, seen := results[key]; seen && earlier[1] != result {
				t.Fatalf("%q gives %s\n%q gives %s", query, result, earlier[0], earlier[1])
			} else if seen && earlier[0] != query && err == nil {
				compared++
			}
			results[key] = [2]string{query, result}
		}
	}
	if compared < 500 {
		t.Errorf("only %d pairs were compared", compared)
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestArgumentThatNeverRepeats(t *testing.T) {
	w := newWorld(t, "")
	h := w.open("cache_memory=256kB")
	start := time.Now().Truncate(time.Microsecond)
	for i := range 2000 {
		var got time.Time
		now := start.Add(time.Duration(i) * time.Microsecond)
		check(t, h.db.QueryRow("/* cache:1h */ SELECT $1::timestamptz", now).Scan(&got))
		equal(t, "the time", got.Equal(now), true)
	}
	if s := h.cache.Stats(); s.Bytes > 256<<10 || s.Evictions == 0 {
		t.Errorf("%+v", s)
	}
	st := h.cache.Statements()[0]
	equal(t, "the statement's statistics", fmt.Sprint(st.SQL, " ", st.Hits, st.Misses, st.Loads), "select $1::timestamptz 0 2000 2000")
}

func TestEndlessDistinctTextsStayWithinBounds(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h := w.openDSN(w.directDSN() + "&cache_memory=4MB")
	texts := 1_000_000
	if raceDetector {
		texts = 50_000
	}
	h.warm(readItem, 1)
	before := liveHeap()
	for i := range texts {
		var name string
		check(t, h.db.QueryRow(fmt.Sprint(readItem, " -- trace ", i), 1).Scan(&name))
	}
	for i := range 3000 {
		h.read(fmt.Sprintf("/* cache:1h */ SELECT %d AS c%[1]d", i)).is(fmt.Sprint(i))
	}
	if grown := liveHeap() - before; grown > 8<<20 {
		t.Errorf("the heap has grown by %d bytes", grown)
	}
	equal(t, "statements with statistics", len(h.cache.Statements()), 1001)
}

func TestOversizedResultStreams(t *testing.T) {
	w := newWorld(t, "")
	h := w.openDSN(w.directDSN())
	const query, width = "/* cache:1h */ SELECT repeat('x', $1) FROM generate_series(1, $2::int)", 64 << 10
	before := liveHeap()
	for _, count := range []int{1 << 30 / width, 200, 200} {
		ctx, status := cachedpgx.WithStatus(t.Context())
		rows, n := must(h.db.QueryContext(ctx, query, width, count))(t), 0
		for ; rows.Next(); n++ {
			if n%4096 == 0 && liveHeap()-before > 16<<20 {
				t.Fatalf("the heap has grown by %d bytes at row %d", liveHeap()-before, n)
			}
		}
		check(t, rows.Err())
		equal(t, "rows", n, count)
		equal(t, "the reason", status().Bypass, cachedpgx.BypassTooLarge)
	}
	equal(t, "loads, the last call having remembered the size", h.cache.Stats().Loads, 2)
	h.warm(query, width, 100)
}

func TestOptionsFromContextHintAndDSN(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h := w.open("cache_l1=nowrite")
	const plain = "SELECT name FROM items WHERE id = $1"
	h.read(plain, 1).bypass("tea", cachedpgx.BypassNoHint)
	h.read(readItem, 1).miss("tea")
	h.read("/* cache:1h l1:on */"+plain, 1).miss("tea")
	h.with(hints.Options{TTL: time.Hour}).read(plain, 1).hit("tea")
	h.with(hints.Options{TTL: hints.Off}).read(readItem, 1).bypass("tea", cachedpgx.BypassOff)
	h.with(hints.Options{TTL: time.Hour}).read("/* cache:off */"+plain, 1).hit("tea")
	h.with(hints.Options{TTL: time.Hour}).with(hints.Options{Refresh: hints.On}).read(plain, 1).miss("tea")
	if age := h.read(readItem, 1).hit("tea").status.Age; age <= 0 {
		t.Errorf("the age is %v", age)
	}

	trips := w.wire.RoundTrips()
	_, execErr := h.db.Exec("/* cache invalidat:x */ DELETE FROM items")
	_, tagErr := h.db.Exec("/* cache invalidate:x:$3 */ DELETE FROM items")
	_, prepareErr := h.db.Prepare("/* cache:5 */ SELECT 1")
	for word, err := range map[string]error{"invalidat": execErr, "$3": tagErr, "cache:5": prepareErr} {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("the error for %s is %v", word, err)
		}
	}
	equal(t, "round trips for bad hints", w.wire.RoundTrips(), trips)
}

func TestEmptyResultsHaveTheirOwnLifetime(t *testing.T) {
	h := newWorld(t, itemsSchema).open("cache_empty=off")
	h.read(readItem, 9).miss("")
	h.read(readItem, 9).miss("")
	h.warm(readItem, 1)
}

func TestModes(t *testing.T) {
	w := newWorld(t, itemsSchema+`
		CREATE VIEW recent AS SELECT name FROM items WHERE id = 1 AND current_date > '2000-01-01';
		CREATE FUNCTION lucky() RETURNS bool LANGUAGE sql AS 'SELECT random() < 2';`)
	all := w.open("cache_mode=all")
	all.warm("SELECT upper(name), to_char(id, '9'), json_agg(id) FROM items GROUP BY id ORDER BY id")
	for _, query := range []string{
		"SELECT now() > '2000-01-01'", "SELECT random() < 2", "SELECT pg_sleep(0) IS NOT NULL", "SELECT lucky()", "SELECT 'today'::date > '2000-01-01'",
		"SELECT name = 'tea' FROM recent", "SELECT count(*) > 0 FROM pg_class", "SELECT count(*) > 0 FROM information_schema.tables",
	} {
		all.read(query).bypass("true", cachedpgx.BypassUnstable)
		all.warm("/* cache:1h */" + query)
		all.read(query).bypass("true", cachedpgx.BypassUnstable)
	}
	all.read("/* cache:off */ SELECT 1").bypass("1", cachedpgx.BypassOff)

	off, reader := w.open("cache_mode=off&"+w.redis()), w.open(w.redis())
	reader.warm(readItem, 1)
	off.read(readItem, 1).bypass("tea", cachedpgx.BypassOff)
	off.exec(renameTea, "chai")
	eventually(t, "the other node has heard", func() bool { return reader.read(readItem, 1).text == "chai" })
}

func TestConnectionsAreLazy(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h := w.open("")
	_, conn := h.conn()
	stmt := must(conn.PrepareContext(t.Context(), readItem))(t)
	equal(t, "connections before any need", w.wire.Connections(), 0)
	for range 3 {
		equal(t, "the result", must(asText(stmt.Query(1)))(t), "tea")
	}
	equal(t, "executions", w.wire.Executions("FROM items"), 1)
	if _, err := stmt.Query(); err == nil || !strings.Contains(err.Error(), "expected 1 arguments") {
		t.Errorf("too few arguments gave %v", err)
	}
	check(t, stmt.Close())

	for range 2 {
		trips := w.wire.RoundTrips()
		check(t, h.db.Ping())
		equal(t, "a ping reaches the server", w.wire.RoundTrips() > trips, true)
	}
	_, err := h.db.Prepare("UPDATE nowhere SET a = 1")
	equal(t, "the error of preparing a write", sqlState(err), "42P01")
}

func TestDeadConnectionsAreReplacedOnlyWhereNothingIsLost(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h := w.open("")
	h.db.SetMaxOpenConns(1)
	write := must(h.db.Prepare(renameTea))(t)
	must(write.Exec("chai"))(t)
	h.warm(readItem, 1)
	w.wire.DropConnections()
	time.Sleep(1100 * time.Millisecond) // pgx pings only what has been idle for a second
	h.read(readItem, 2).miss("milk")
	must(write.Exec("mate"))(t)

	tenant, _ := h.conn()
	tenant.exec("SET timezone = 'Asia/Tokyo'")
	w.wire.DropConnections()
	tenant.read("SHOW timezone").fails()
}

func TestOptionalInterfacesMatchPgx(t *testing.T) {
	w := newWorld(t, "")
	offered := func(db *sql.DB) (all []bool) {
		conn := own(db.Conn(t.Context()))(t)
		check(t, conn.Raw(func(c any) error {
			stmt := must(c.(driver.ConnPrepareContext).PrepareContext(t.Context(), "/* cache */ SELECT 1"))(t)
			rows := must(stmt.(driver.StmtQueryContext).QueryContext(t.Context(), nil))(t)
			all = []bool{
				is[driver.DriverContext](db.Driver()), is[driver.ConnBeginTx](c), is[driver.ExecerContext](c), is[driver.QueryerContext](c),
				is[driver.Pinger](c), is[driver.NamedValueChecker](c), is[driver.SessionResetter](c), is[driver.Validator](c),
				is[driver.StmtExecContext](stmt), is[driver.RowsColumnTypeDatabaseTypeName](rows), is[driver.RowsColumnTypeLength](rows),
				is[driver.RowsColumnTypePrecisionScale](rows), is[driver.RowsColumnTypeScanType](rows),
				is[driver.RowsColumnTypeNullable](rows), is[driver.RowsNextResultSet](rows),
			}
			return rows.Close()
		}))
		return all
	}
	equal(t, "the interfaces", fmt.Sprint(offered(w.open("").db)), fmt.Sprint(offered(w.plain)))
	if _, err := cachedpgx.CacheOf(w.plain); err == nil || !is[*stdlib.Driver](w.plain.Driver()) {
		t.Error("a handle of pgx has a cache")
	}
}

func is[T any](value any) bool {
	_, ok := value.(T)
	return ok
}

// byName opens connections as wrappers do that know no connectors.
type byName struct {
	driver driver.Driver
	dsn    string
}

func (b byName) Connect(context.Context) (driver.Conn, error) { return b.driver.Open(b.dsn) }
func (b byName) Driver() driver.Driver                        { return b.driver }

func TestConnectionsOpenedByNameShareACache(t *testing.T) {
	w := newWorld(t, itemsSchema)
	db := sql.OpenDB(byName{w.open("").db.Driver(), w.dsn()})
	first, second := must(db.Conn(t.Context()))(t), must(db.Conn(t.Context()))(t)
	a, b := client{w, first, t.Context()}, client{w, second, t.Context()}
	a.read(readItem, 1).miss("tea")
	b.read(readItem, 1).hit("tea")
	b.exec(renameTea, "chai")
	a.read(readItem, 1).miss("chai")
	check(t, first.Close())
	check(t, second.Close())
	check(t, db.Close())
	eventually(t, "all connections are closed", func() bool { return w.wire.Connections() == 0 })
}

// countingTracer counts the queries that pgx traces.
type countingTracer struct{ started chan string }

func (c countingTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	c.started <- data.SQL
	return ctx
}

func (countingTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestTracerAndHooksSeeLoads(t *testing.T) {
	w := newWorld(t, itemsSchema)
	tracer := countingTracer{make(chan string, 10)}
	h := w.open("", func(c *cachedpgx.Config) {
		password := c.ConnConfig.Password
		c.ConnConfig.Password, c.ConnConfig.Tracer = "", tracer
		c.BeforeConnect = func(_ context.Context, config *pgx.ConnConfig) error {
			config.Password = password
			return nil
		}
	})
	h.warm(readItem, 1)
	h.exec(renameTea, "chai")
	equal(t, "traced", fmt.Sprint(len(tracer.started), <-tracer.started, <-tracer.started), fmt.Sprint(2, readItem, renameTea))
}

func TestOnlyALifetimeOnTheContextAsksForTheCache(t *testing.T) {
	h := newWorld(t, "").open("")
	h.with(hints.Options{Strict: hints.On, FailSafe: hints.On}).read("SELECT 1").bypass("1", cachedpgx.BypassNoHint)
	h.with(hints.Options{TTL: -time.Hour}).read("/* cache */ SELECT 1").bypass("1", cachedpgx.BypassOff)
	h.with(hints.Options{TTL: hints.On}).warm("SELECT 1")
	for word, options := range map[string]hints.Options{
		"hard": {Hard: hints.On}, "pin": {Pin: 1}, "notify": {Notify: hints.On}, "eager": {Eager: math.NaN()},
	} {
		r := h.with(options).read("SELECT 1")
		contains(t, fmt.Sprint(r.err, r.trips), word, " 0")
	}
}
