package main

import (
	"bufio"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/cachedpgx/cachedpgx"
)

const (
	nodes = 3
	rows  = 60 // row r is written by node r % nodes alone, with rising values

	lifetime    = 20 * time.Second
	maxLag      = 500 * time.Millisecond
	loadTimeout = 2 * time.Second
)

// The table commits tells afterwards what was really committed.
const schema = `
CREATE TABLE counters (id int PRIMARY KEY, n int8 NOT NULL);
INSERT INTO counters SELECT generate_series(0, 59), 0;
CREATE VIEW shown AS SELECT * FROM counters;
CREATE TABLE commits AS TABLE counters;
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO commits VALUES (NEW.id, NEW.n); RETURN NULL; END $$;
CREATE TRIGGER note AFTER UPDATE ON counters FOR EACH ROW EXECUTE FUNCTION note()`

var queries = []string{
	"/* cache failsafe */ SELECT n FROM counters WHERE id = $1",
	"/* cache:300ms failsafe eager soft:20ms l2_async */ SELECT n + 0 FROM counters WHERE id = $1",
	"/* cache failsafe */ SELECT n FROM shown WHERE id = $1",
}

// orders is what a node is started with.
type orders struct {
	Number   int
	Seed     uint64
	DSN      string
	History  string
	Sabotage string
}

// state is a node's answer to a line on its input.
type state struct {
	Operations int64
	Heap       uint64
	Goroutines int
	Values     []int64 // what fresh reads give, for each query and row; only after "rest"
}

const ordersVariable = "CACHEDPGX_SOAK_NODE"

// runNodeIfAsked does not return if this process was started as a node.
func runNodeIfAsked() {
	text := os.Getenv(ordersVariable)
	if text == "" {
		return
	}
	logging.Disable()
	n := new(node)
	if err := errors.Join(json.Unmarshal([]byte(text), &n.orders), n.run()); err != nil {
		log.Fatal(err)
	}
	os.Exit(0)
}

type node struct {
	orders
	db      *sql.DB
	history recorder
	pause   sync.RWMutex // held for writing while the node rests
}

// run obeys "work", "rest" and "state", a line each, until its input ends.
func (n *node) run() error {
	config, err := cachedpgx.ParseConfig(n.DSN + "&cache_hard=200ms&cache_throttle=100ms")
	if err != nil {
		return err
	}
	config.Defaults.TTL, config.MaxLag, config.LoadTimeout = lifetime, maxLag, loadTimeout
	config.Logger, config.Redis.IgnoreMessages = slog.New(slog.DiscardHandler), n.Sabotage == "peers"
	if n.Sabotage == "own" {
		if err := config.Defaults.Set("track", "off"); err != nil {
			return err
		}
	}
	file, fileErr := os.Create(n.History)
	connector, err := cachedpgx.NewConnector(config)
	if err := errors.Join(err, fileErr); err != nil {
		return err
	}
	n.db, n.history.out = sql.OpenDB(connector), bufio.NewWriterSize(file, 1<<20)
	n.db.SetMaxIdleConns(8)

	n.pause.Lock()
	for worker := range uint64(3) {
		go n.work(rand.New(rand.NewPCG(n.Seed, 10*uint64(n.Number)+worker)), worker == 0)
	}
	go n.watchQueue(connector.Cache())
	out, resting := json.NewEncoder(os.Stdout), true
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if order := lines.Text(); order == "work" && resting {
			resting = false
			n.pause.Unlock()
		} else if order == "rest" && !resting {
			resting = true
			n.pause.Lock()
		}
		if err := out.Encode(n.state(resting)); err != nil {
			return err
		}
	}
	n.history.mu.Lock() // for good: nothing more is recorded
	return errors.Join(n.history.out.Flush(), file.Close(), n.db.Close())
}

func (n *node) state(resting bool) (s state) {
	if resting {
		for query := range queries {
			for row := range rows {
				if e := n.read(query, row); e.kind == loaded || e.kind == hit {
					s.Values = append(s.Values, e.value)
				}
			}
		}
		runtime.GC()
		runtime.GC()
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		s.Heap, s.Goroutines = m.HeapAlloc, runtime.NumGoroutine()
	}
	n.history.mu.Lock()
	defer n.history.mu.Unlock()
	s.Operations = n.history.count
	return s
}

func (n *node) work(random *rand.Rand, writes bool) {
	for value := int64(1); ; value++ {
		n.pause.RLock()
		if writes {
			row := n.Number + nodes*random.IntN(rows/nodes)
			n.write(random, row, value)
			n.read(random.IntN(len(queries)), row)
			time.Sleep(20 * time.Millisecond)
		} else {
			// Most reads are by key; the view's results all end with every write.
			for range 100 {
				n.read(random.IntN(2), random.IntN(rows))
			}
			n.read(2, random.IntN(rows))
			time.Sleep(time.Millisecond)
		}
		n.pause.RUnlock()
	}
}

func (n *node) read(query, row int) event {
	ctx, status := cachedpgx.WithStatus(context.Background())
	e := event{query: uint8(query), row: uint8(row), start: time.Now().UnixNano()}
	err := n.db.QueryRowContext(ctx, queries[query], row).Scan(&e.value)
	e.end = time.Now().UnixNano()
	switch s := status(); {
	case err != nil:
		e.kind = readFailed
	case s.Stale:
		e.kind = stale
	case s.Hit:
		e.kind = hit
	}
	n.history.add(e)
	return e
}

// The condition keeps a write that was given up on from undoing a later one.
const raise = "UPDATE counters SET n = $2 WHERE id = $1 AND n < $2"

var errRolledBack = errors.New("rolled back")

func (n *node) write(random *rand.Rand, row int, value int64) {
	ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	defer cancel()
	e := event{kind: written, row: uint8(row), value: value, start: time.Now().UnixNano()}
	var err error
	switch how := random.IntN(10); {
	case how < 5:
		_, err = n.db.ExecContext(ctx, raise, row, value)
	case how < 6:
		err = n.db.QueryRowContext(ctx, "UPDATE shown SET n = $2 WHERE id = $1 AND n < $2 RETURNING n", row, value).Scan(&value)
	default:
		err = n.transaction(ctx, row, value, how < 9)
	}
	if e.end = time.Now().UnixNano(); err != nil {
		e.kind = unconfirmed
	}
	n.history.add(e)
}

// transaction also writes a negative value, reads it, and takes it back.
func (n *node) transaction(ctx context.Context, row int, value int64, commit bool) error {
	tx, err := n.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // unless it has committed
	exec := func(query string, args ...any) {
		if err == nil {
			_, err = tx.ExecContext(ctx, query, args...)
		}
	}
	exec(raise, row, value)
	exec("SAVEPOINT s")
	exec("UPDATE counters SET n = -n WHERE id = $1", row)
	if err == nil {
		err = tx.QueryRowContext(ctx, queries[0], row).Scan(&value)
	}
	exec("ROLLBACK TO s")
	if err != nil || !commit {
		return errors.Join(err, errRolledBack)
	}
	return tx.Commit()
}

func (n *node) watchQueue(cache *cachedpgx.Cache) {
	for range time.Tick(20 * time.Millisecond) {
		if start := time.Now().UnixNano(); cache.Stats().Queued == 0 {
			n.history.add(event{kind: flushed, start: start, end: time.Now().UnixNano()})
		}
	}
}
