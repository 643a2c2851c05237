package cachedpgx

import (
	"bytes"
	"context"
	"io"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// Conn returns pgx's connection, dialing it if need be, for use within the
// callback of (*sql.Conn).Raw:
//
//	err := conn.Raw(func(driverConn any) error {
//		pgxConn, err := driverConn.(*cachedpgx.Conn).Conn(ctx)
//		if err != nil {
//			return err
//		}
//		_, err = pgxConn.CopyFrom(ctx, table, columns, rows)
//		return err
//	})
//
// The driver cannot tell what is done with it. So whatever commits there
// invalidates every result, before pgx's call returns, and the session counts
// as changed in unknown ways.
func (c *Conn) Conn(ctx context.Context) (*pgx.Conn, error) {
	server, err := c.server(ctx)
	if err != nil {
		return nil, err
	}
	c.link.raw.arm()
	return server.Conn(), nil
}

// rawWatch sees the end of every exchange with the server while the user has
// pgx's connection. It follows the wire, because database/sql does not say when
// Raw returns and pgx's tracer does not see what is done through pgconn.
type rawWatch struct {
	conn *Conn
	from io.Reader
	to   io.Writer
	tail []byte // the end of the last read, in case a message spans two

	// CopyFrom reads and writes on other goroutines.
	armed atomic.Bool
	asked atomic.Int32 // exchanges under way; a pipeline may have several
}

func (w *rawWatch) install(config *pgconn.Config) {
	build := config.BuildFrontend
	config.BuildFrontend = func(from io.Reader, to io.Writer) *pgproto3.Frontend {
		w.from, w.to = from, to
		return build(w, w)
	}
}

func (w *rawWatch) arm() {
	if !w.armed.Swap(true) {
		w.tail = nil
	}
}

func (w *rawWatch) disarm() {
	if w.armed.Load() { // spares a hit the stores
		w.armed.Store(false)
		w.asked.Store(0)
	}
}

func (w *rawWatch) Write(p []byte) (int, error) {
	if !w.armed.Load() {
		return w.to.Write(p)
	}
	if w.asked.Add(int32(bytes.Count(p, syncMessage))); bytes.HasPrefix(p, queryMessage) {
		w.asked.Add(1)
	}
	n, err := w.to.Write(p)
	if err != nil {
		w.brokenOff()
	}
	return n, err
}

// brokenOff invalidates for exchanges whose end will not be seen.
func (w *rawWatch) brokenOff() {
	if w.asked.Swap(0) > 0 {
		w.conn.connector.publishInDoubt(context.Background(), &tags.Changes{All: true, Schema: true}, nil)
	}
}

// What is looked for in the messages. Data that happens to look the same only
// costs an invalidation.
var (
	syncMessage  = []byte{'S', 0, 0, 0, 4}
	queryMessage = []byte{'Q'}

	readyIdle   = []byte{'Z', 0, 0, 0, 5, txIdle}
	readyOpen   = []byte{'Z', 0, 0, 0, 5, txOpen}
	readyFailed = []byte{'Z', 0, 0, 0, 5, txFailed}
	commitDone  = []byte("COMMIT\x00") // another transaction may follow at once
	fatal       = []byte("SFATAL\x00") // pgx reads no further
)

func (w *rawWatch) Read(p []byte) (int, error) {
	n, err := w.from.Read(p)
	if !w.armed.Load() {
		return n, err
	}
	carried := len(w.tail)
	w.tail = append(w.tail, p[:n]...)
	count := func(message []byte) int { return bytes.Count(w.tail[max(carried-len(message)+1, 0):], message) }
	idle, open, committed := count(readyIdle), count(readyOpen)+count(readyFailed), count(commitDone)
	ended := err != nil || count(fatal) > 0
	w.tail = append(w.tail[:0], w.tail[max(len(w.tail)-len(commitDone), 0):]...)

	c, everything := w.conn, tags.Changes{All: true, Schema: true}
	if idle+open > 0 {
		w.asked.Add(-min(int32(idle+open), w.asked.Load()))
		c.session.Obscure()
		c.tx = transaction{}
	}
	if open > 0 {
		c.tx = transaction{spent: true, changes: everything, policy: c.connector.plainOther}
	}
	if idle+committed > 0 {
		c.connector.publish(context.Background(), &everything, nil)
	}
	if ended {
		w.brokenOff()
	}
	return n, err
}
