package cachedpgx

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/jackc/pgx/v5/stdlib"
)

// Prepare implements driver.Conn.
func (c *Conn) Prepare(sql string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), sql)
}

// PrepareContext implements driver.ConnPrepareContext. A read that may be
// cached is prepared on the server only if it ever has to run on this
// connection, so its errors show when it is first used.
func (c *Conn) PrepareContext(ctx context.Context, sql string) (driver.Stmt, error) {
	call := &call{sql: sql}
	if err := c.understand(ctx, call); err != nil {
		return nil, err
	}
	s := &stmt{conn: c, sql: sql, inputs: call.query.Params}
	if call.policy.bypass == NotBypassed && !c.inTransaction() {
		return s, nil
	}
	server, err := c.server(ctx)
	if err == nil {
		err = s.prepare(ctx, server)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// stmt is the driver.Stmt. pgx finds a prepared statement by its text, so
// running one is the same as running its SQL.
type stmt struct {
	conn   *Conn
	sql    string
	inputs int

	prepared driver.Stmt
	on       *stdlib.Conn // where it is prepared
}

var (
	_ driver.StmtExecContext  = (*stmt)(nil)
	_ driver.StmtQueryContext = (*stmt)(nil)
)

func (s *stmt) prepare(ctx context.Context, server *stdlib.Conn) error {
	if s.on == server {
		return nil
	}
	prepared, err := server.PrepareContext(ctx, s.sql)
	if err == nil {
		s.prepared, s.on, s.inputs = prepared, server, prepared.NumInput()
	}
	return err
}

func (s *stmt) NumInput() int { return s.inputs }

func (s *stmt) Close() error {
	if s.on == nil || s.on != s.conn.link.conn {
		return nil
	}
	s.conn.link.raw.disarm()
	return s.prepared.Close()
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, &call{sql: s.sql, given: args, stmt: s})
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, &call{sql: s.sql, given: args, stmt: s})
}

var errNeedsContext = errors.New("cachedpgx: use the statement's methods that take a context")

func (*stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNeedsContext }
func (*stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNeedsContext }
