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
	conn  *Conn
	from  io.Reader
	to    io.Writer
	armed bool
	asked atomic.Bool // an exchange is under way; CopyFrom writes on another goroutine
	tail  []byte      // the end of the last read, in case a message spans two
}

func (w *rawWatch) install(config *pgconn.Config) {
	build := config.BuildFrontend
	config.BuildFrontend = func(from io.Reader, to io.Writer) *pgproto3.Frontend {
		w.from, w.to = from, to
		return build(w, w)
	}
}

func (w *rawWatch) arm() {
	w.armed, w.tail = true, nil
	w.asked.Store(false)
}

func (w *rawWatch) Write(p []byte) (int, error) {
	w.asked.Store(true)
	return w.to.Write(p)
}

// What is looked for in the server's messages. Data that happens to look the
// same only costs an invalidation.
var (
	readyIdle   = []byte{'Z', 0, 0, 0, 5, txIdle}
	readyOpen   = []byte{'Z', 0, 0, 0, 5, txOpen}
	readyFailed = []byte{'Z', 0, 0, 0, 5, txFailed}
	commitDone  = []byte("COMMIT\x00") // another transaction may follow at once
)

func (w *rawWatch) Read(p []byte) (int, error) {
	n, err := w.from.Read(p)
	if !w.armed {
		return n, err
	}
	carried := len(w.tail)
	w.tail = append(w.tail, p[:n]...)
	has := func(message []byte) bool { return bytes.Contains(w.tail[max(carried-len(message)+1, 0):], message) }
	idle, open, committed := has(readyIdle), has(readyOpen) || has(readyFailed), has(commitDone)
	w.tail = append(w.tail[:0], w.tail[max(len(w.tail)-len(commitDone), 0):]...)

	c, everything := w.conn, tags.Changes{All: true, Schema: true}
	if idle || open {
		w.asked.Store(false)
		c.session.Obscure()
		c.tx = transaction{}
	}
	if open {
		c.tx = transaction{spent: true, changes: everything}
	}
	if idle || committed {
		c.connector.publish(context.Background(), &everything, nil)
	} else if err != nil && w.asked.Swap(false) {
		c.connector.publishInDoubt(context.Background(), &everything, nil)
	}
	return n, err
}
