package engine

import (
	"bytes"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/cachedpgx/cachedpgx/internal/pool"
)

// tap follows the wire while the user has pgx's connection. Nothing says when
// they are done with it, and pgx's tracer does not see what goes through pgconn.
// It also lets a load work while it waits for the server.
type tap struct {
	frontend *pgproto3.Frontend
	from     io.Reader
	to       io.Writer
	tail     []byte // the end of the last read, in case a message spans two

	meanwhile func() // see overlap

	// CopyFrom reads and writes on other goroutines.
	listener atomic.Pointer[tapListener] // nil while it is disarmed
	asked    atomic.Int32                // exchanges under way; a pipeline may have several
}

// tapListener is told what passes. Only answered must be set.
type tapListener struct {
	sent      func([]byte)
	answered  func(exchanges)
	brokenOff func() // exchanges are under way whose end will not be seen
}

// exchanges is what one read has shown of the ends of exchanges.
type exchanges struct {
	idle, open bool // one has ended outside a transaction; one within
	committed  bool
	failed     bool
	wrote      bool // a statement has reported rows that it changed
	unasked    bool // its question has not passed the tap: pgconn writes some batches straight to the socket
}

// installTaps gives the connections that config makes a tap each, and returns
// the function that finds a connection's own. From then on, config and its
// copies make connections without one: the user can get at them through pgx.
func installTaps(config *pgconn.Config) (tapOf func(*pgconn.PgConn) *tap) {
	var mu sync.Mutex
	taps, build := []*tap{}, config.BuildFrontend
	config.BuildFrontend = func(from io.Reader, to io.Writer) *pgproto3.Frontend {
		mu.Lock()
		defer mu.Unlock()
		if taps == nil {
			return build(from, to)
		}
		t := &tap{from: from, to: to}
		t.frontend, taps = build(t, t), append(taps, t)
		return t.frontend
	}
	return func(conn *pgconn.PgConn) *tap {
		mu.Lock()
		defer mu.Unlock()
		all := taps
		taps = nil
		return all[slices.IndexFunc(all, func(t *tap) bool { return t.frontend == conn.Frontend() })]
	}
}

func (t *tap) arm(l *tapListener) {
	if t.listener.Swap(l) == nil {
		t.tail = nil
	}
}

func (t *tap) disarm() {
	if t.listener.Load() != nil { // spares a hit the stores
		t.listener.Store(nil)
		t.asked.Store(0)
	}
}

// overlap calls query, and runs work as soon as that has sent something. The server
// is busy then, so that work delays no answer. work may be nil, and may never run.
func (t *tap) overlap(work, query func()) {
	t.meanwhile = work
	defer func() { t.meanwhile = nil }()
	query()
}

func (t *tap) Write(p []byte) (int, error) {
	l := t.listener.Load()
	if l == nil {
		n, err := t.to.Write(p)
		// pgx takes leave of a failed connection on a goroutine of its own.
		if !bytes.Equal(p, terminateMessage) && t.meanwhile != nil {
			work := t.meanwhile
			t.meanwhile = nil
			work()
		}
		return n, err
	}
	if t.asked.Add(int32(bytes.Count(p, syncMessage))); bytes.HasPrefix(p, queryMessage) {
		t.asked.Add(1)
	}
	if l.sent != nil {
		l.sent(p)
	}
	n, err := t.to.Write(p)
	if err != nil {
		t.breakOff(l)
	}
	return n, err
}

func (t *tap) breakOff(l *tapListener) {
	if t.asked.Swap(0) > 0 && l.brokenOff != nil {
		l.brokenOff()
	}
}

// What is looked for in the messages. Data that happens to look the same only
// costs an invalidation.
var (
	syncMessage      = []byte{'S', 0, 0, 0, 4}
	queryMessage     = []byte{'Q'}
	terminateMessage = []byte{'X', 0, 0, 0, 4}

	readyIdle   = []byte{'Z', 0, 0, 0, 5, pool.Idle}
	readyOpen   = []byte{'Z', 0, 0, 0, 5, pool.InTx}
	readyFailed = []byte{'Z', 0, 0, 0, 5, pool.TxFailed}
	commitDone  = []byte("COMMIT\x00") // another transaction may follow at once
	refusal     = []byte("VERROR\x00")
	fatal       = []byte("SFATAL\x00") // pgx reads no further
	writeTags   = [][]byte{[]byte("INSERT 0"), []byte("UPDATE "), []byte("DELETE "), []byte("MERGE ")}
)

func (t *tap) Read(p []byte) (int, error) {
	n, err := t.from.Read(p)
	l := t.listener.Load()
	if l == nil {
		return n, err
	}
	carried := len(t.tail)
	t.tail = append(t.tail, p[:n]...)
	count := func(message []byte) int { return bytes.Count(t.tail[max(carried-len(message)+1, 0):], message) }
	idle, open := count(readyIdle), count(readyOpen)+count(readyFailed)
	seen := exchanges{idle: idle > 0, open: open > 0, committed: count(commitDone) > 0, failed: count(refusal) > 0}
	seen.wrote = slices.ContainsFunc(writeTags, func(tag []byte) bool { return count(tag) > 0 })
	seen.unasked = int32(idle+open) > t.asked.Load()
	ended := err != nil || count(fatal) > 0
	t.tail = append(t.tail[:0], t.tail[max(len(t.tail)-len(commitDone), 0):]...)

	t.asked.Add(-min(int32(idle+open), t.asked.Load()))
	if seen != (exchanges{}) {
		l.answered(seen)
	}
	if ended {
		t.breakOff(l)
	}
	return n, err
}
