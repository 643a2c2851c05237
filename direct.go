package cachedpgx

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/cachedpgx/cachedpgx/internal/result"
)

// This file runs statements on the caller's own connection.

func (c *Conn) execDirectly(ctx context.Context, call *call) (driver.Result, error) {
	server, run, err := c.start(ctx, call)
	if err != nil {
		return nil, err
	}
	res, err := server.ExecContext(ctx, call.sql, call.given)
	if !errors.Is(err, driver.ErrBadConn) { // which means that nothing was sent
		c.finish(ctx, &run, err)
	}
	return res, err
}

// readAhead is how much of its result a statement that may write reads before
// it returns. If that is all, it has committed and invalidated by then, even if
// the caller never looks at the rows.
const readAhead = 64 << 10

func (c *Conn) queryDirectly(ctx context.Context, call *call) (driver.Rows, error) {
	server, run, err := c.start(ctx, call)
	if err != nil {
		return nil, err
	}
	if run.harmless() {
		return c.queryHarmlessly(ctx, server, call, &run)
	}

	conn := server.Conn()
	if conn.IsClosed() {
		return nil, driver.ErrBadConn
	}
	rows, err := conn.Query(ctx, call.sql, plain([]any{result.Formats}, call.given)...)
	if pgconn.SafeToRetry(err) {
		return nil, driver.ErrBadConn
	}
	first, more := result.Empty, false
	if err == nil {
		first, more, err = new(result.Reader).Read(rows, conn.TypeMap(), readAhead)
	}
	if more {
		// The server may have committed already, or may only once the rest is read.
		c.anticipate(ctx, &run)
		return c.openRows(first, &streamTail{conn: c, ctx: ctx, run: run, rows: rows}), nil
	}
	c.finish(ctx, &run, err)
	switch {
	case err == nil:
		return c.openRows(first, nil), nil
	case first.Len() > 0:
		return c.openRows(first, result.Failed{Err: err}), nil
	}
	return nil, err
}

// queryHarmlessly leaves the rows to pgx.
func (c *Conn) queryHarmlessly(ctx context.Context, server *stdlib.Conn, call *call, r *run) (driver.Rows, error) {
	if r.txStatus != txIdle {
		c.tx.ran(r.statement, r.plan)
	}
	rows, err := server.QueryContext(ctx, call.sql, call.given)
	if err == nil {
		return &harmlessRows{Rows: rows.(*stdlib.Rows), conn: c, ctx: ctx, run: *r}, nil
	}
	if c.overtaken(r) && !errors.Is(err, driver.ErrBadConn) {
		c.finish(ctx, r, err)
	}
	return nil, err
}

// harmlessRows are those of a query that only reads, unless a change of the
// schema overtakes it: while it waits for a lock, its functions may be replaced.
type harmlessRows struct {
	*stdlib.Rows
	conn *Conn
	ctx  context.Context
	run  run
}

func (r *harmlessRows) Close() error {
	err := r.Rows.Close()
	if r.conn.overtaken(&r.run) {
		r.conn.finish(r.ctx, &r.run, err)
	}
	return err
}

// start readies the connection for a call, and notes what must be known from before it.
func (c *Conn) start(ctx context.Context, call *call) (*stdlib.Conn, run, error) {
	r := run{args: call.args, policy: call.policy, invalidate: call.policy.invalidate}
	if hint := call.query.hint; hint != nil && len(hint.Invalidate) > 0 {
		expanded, ok, err := call.expand(hint.Invalidate)
		if err != nil {
			return nil, r, err
		}
		r.invalidate, r.invalidateAll = append(expanded, r.invalidate...), !ok
	}
	server, err := c.server(ctx)
	if err == nil && call.stmt != nil {
		err = call.stmt.prepare(ctx, server)
	}
	if err != nil {
		return nil, r, err
	}
	c.foresee(&r, call.query.Statement)
	return server, r, nil
}

// streamTail is the rest of a long result of a statement that may write.
type streamTail struct {
	conn   *Conn
	ctx    context.Context
	run    run
	reader result.Reader
	rows   pgx.Rows // nil once the statement has ended
	err    error
}

func (t *streamTail) Next() (*result.Result, error) {
	if t.rows == nil {
		if t.err != nil {
			return nil, t.err
		}
		return nil, io.EOF
	}
	next, more, err := t.reader.Read(t.rows, t.rows.Conn().TypeMap(), readAhead)
	if !more {
		t.end(err)
	}
	return next, nil
}

func (t *streamTail) Close() error {
	if t.rows != nil {
		t.rows.Close()
		t.end(t.rows.Err())
	}
	return t.err
}

func (t *streamTail) end(err error) {
	t.rows, t.err = nil, err
	t.conn.finish(t.ctx, &t.run, err)
}
