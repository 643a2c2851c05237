package main

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"runtime"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachedpgx/cachedpgx"
)

const (
	hint       = "/* cache:1h */ "
	missHint   = "/* cache:1ns */ "
	readOne    = "SELECT id, name, score, active, created FROM things WHERE id = $1"
	writeOne   = "UPDATE things SET score = score + 1 WHERE id = $1"
	manyKeys   = 1000
	largeKeys  = 50 // a thousand results of 10,000 rows would take 2 GB
	largeCount = 10_000
)

// readRows returns the query for so many rows, and the number of keys to use it with.
func readRows(rows int) (query string, keys int) {
	query = fmt.Sprint("SELECT id, name, score, active, created FROM things WHERE id >= $1 AND id < $1 + ", rows)
	switch rows {
	case 1:
		return readOne, manyKeys
	case largeCount:
		return query, largeKeys
	}
	return query, manyKeys
}

type thing struct {
	id      int64
	name    string
	score   float64
	active  bool
	created time.Time
}

// scan reads a query's rows in full.
func scan(db *sql.DB, query string, key, want int) {
	scanContext(context.Background(), db, query, key, want)
}

func scanContext(ctx context.Context, db *sql.DB, query string, key, want int) {
	var row thing
	rows, n := must(db.QueryContext(ctx, query, int64(key))), 0
	for ; rows.Next(); n++ {
		check(rows.Scan(&row.id, &row.name, &row.score, &row.active, &row.created))
	}
	if check(rows.Err()); n != want {
		log.Panicf("%s gave %d rows", query, n)
	}
}

func reader(name string, db *sql.DB, prefix string, rows int) *side {
	query, keys := readRows(rows)
	query = prefix + query
	return &side{name: name, op: func(i int) { scan(db, query, i%keys, rows) }}
}

func stats(db *sql.DB) cachedpgx.Stats { return must(cachedpgx.CacheOf(db)).Stats() }

// expect ends the run if it has not measured what it says.
func expect(holds bool, db *sql.DB) {
	if !holds {
		log.Panicf("the cache did not do what was to be measured: %+v", stats(db))
	}
}

func (b *bench) l1() {
	for _, c := range []struct {
		work          string
		rows, workers int
		target        float64
	}{
		{"L1 hit, 1 row", 1, 1, 1.3}, {"L1 hit, 1 row, parallel", 1, runtime.NumCPU(), 1.3},
		{"L1 hit, 100 rows", 100, 1, 1.15}, {"L1 hit, 10,000 rows", largeCount, 1, 1.15},
	} {
		_, keys := readRows(c.rows)
		db, nothing := b.cached("cache_memory=256MB"), openFloor(keys, c.rows)
		hit, floor := reader("", db, hint, c.rows), reader("the floor", nothing, hint, c.rows)
		plain := reader("plain pgx", b.plain, "", c.rows)
		race(c.workers, keys, hit, floor)
		b.report(c.work, hit, floor, c.target)
		if c.workers == 1 {
			race(1, keys, hit, plain)
			b.report("", hit, plain, 0)
		}
		expect(stats(db).Loads == uint64(keys), db)
		check(db.Close())
		check(nothing.Close())
	}
}

func (b *bench) l2() {
	b.bareRedis()
	for _, c := range []struct {
		work   string
		rows   int
		target float64
	}{{"L2 hit, 1 row", 1, 1.1}, {"L2 hit, 100 rows", 100, 0.75}, {"L2 hit, 10,000 rows", largeCount, 0.75}} {
		_, keys := readRows(c.rows)
		db := b.cached("cache_l1=off&cache_l2_hard=10s&cache_redis=" + b.redis.URL())
		hit, plain := reader("", db, hint, c.rows), reader("plain pgx", b.plain, "", c.rows)
		race(1, keys, hit, plain)
		b.report(c.work, hit, plain, c.target)

		// So far the heap is a few MB, and Go collects after every few MB of
		// garbage. A process that holds anything collects far less often.
		held := make([]byte, 64<<20)
		race(1, 0, hit, plain)
		b.report(c.work+", 64 MB heap", hit, plain, c.target)
		runtime.KeepAlive(held)
		runtime.GC()
		expect(stats(db).Loads == uint64(keys) && stats(db).L1Hits == 0, db)
		check(db.Close())
	}
}

// bareRedis shows the least that a hit in Redis can cost.
func (b *bench) bareRedis() {
	ctx, client := context.Background(), redis.NewClient(&redis.Options{Addr: b.redis.Addr(), Protocol: 2})
	check(client.Set(ctx, "bare", make([]byte, 400), time.Hour).Err())
	get, plain := &side{op: func(int) { check(client.Get(ctx, "bare").Err()) }}, reader("plain pgx", b.plain, "", 1)
	race(1, manyKeys, get, plain)
	b.report("A bare GET through go-redis", get, plain, 0)
	check(client.Close())
}

func (b *bench) direct() {
	db := b.cached("cache_mode=hinted")
	miss, unhinted, plain := reader("", db, missHint, 1), reader("", db, "", 1), reader("plain pgx", b.plain, "", 1)
	race(1, manyKeys, miss, unhinted, plain)
	b.report("Miss, memory only", miss, plain, 1.15)
	b.report("Unhinted read", unhinted, plain, 1.05)

	miss, plain = cancellableReader("", db, missHint), cancellableReader("plain pgx", b.plain, "")
	race(1, manyKeys, miss, plain)
	b.report("Miss, cancellable context", miss, plain, 0)
	expect(stats(db).L1Hits == 0, db)

	b.firstMisses()

	write, plainWrite := writer("", db, writeOne), writer("plain pgx", b.plain, writeOne)
	race(1, manyKeys, write, plainWrite)
	b.report("Write without Redis", write, plainWrite, 1.05)
	check(db.Close())

	b.slowMisses()
}

// firstMisses reads so many keys that the cache has nothing left of nearly any.
func (b *bench) firstMisses() {
	db := b.cached("cache_memory=1MB")
	everyRow := func(name string, db *sql.DB, query string) *side {
		return &side{name: name, op: func(i int) { scan(db, query, int(scattered(i)), 1) }}
	}
	miss, plain := everyRow("", db, missHint+readOne), everyRow("plain pgx", b.plain, readOne)
	race(1, manyKeys, miss, plain)
	b.report("Miss with no expired result", miss, plain, 0)
	expect(stats(db).L1Hits == 0, db)
	check(db.Close())
}

// cancellableReader reads as a request's handler does. Both drivers then have
// to watch the context.
func cancellableReader(name string, db *sql.DB, prefix string) *side {
	query := prefix + readOne
	return &side{name: name, op: func(i int) {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		scanContext(ctx, db, query, i%manyKeys, 1)
	}}
}

// slowMisses shows whether misses queue behind each other. An operation is a
// burst of reads, each of another key, and ends with the last of them.
func (b *bench) slowMisses() {
	const (
		burst    = 40
		readSlow = "SELECT id, name, score, active, created FROM things, pg_sleep(0.02) WHERE id = $1"
	)
	bursts := func(name string, db *sql.DB, query string) *side {
		db.SetMaxIdleConns(burst) // so that no burst has to connect
		return &side{name: name, op: func(int) {
			var group sync.WaitGroup
			for key := range burst {
				group.Go(func() { scan(db, query, key, 1) })
			}
			group.Wait()
		}}
	}
	db, plainDB := b.cached("cache_mode=hinted"), open("pgx", b.dsn())
	miss, plain := bursts("", db, missHint+readSlow), bursts("plain pgx", plainDB, readSlow)
	race(1, 0, miss, plain)
	b.report("40 concurrent slow misses", miss, plain, 1.05)
	expect(stats(db).Loads == uint64(miss.next*burst), db)
	check(db.Close())
	check(plainDB.Close())
}

func writer(name string, db *sql.DB, statement string) *side {
	return &side{name: name, op: func(i int) { must(db.Exec(statement, scattered(i))) }}
}

func scattered(i int) int64 { return int64(i * 7919 % 100_000) }
