package cachedpgx

import (
	"context"
	"database/sql/driver"

	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/keying"
)

// Conn is a connection of the driver. Programs meet it only in the callback of
// (*sql.Conn).Raw, where [Conn.Conn] leads to pgx.
type Conn struct {
	connector *Connector
	link      link // to PostgreSQL, once it is needed
	session   session.Session
	tx        transaction
	writing   bool // it may have changes that are yet to be invalidated

	// These save a hit time and allocations.
	recent [32]*query // by the length of their SQL
	keys   keying.Builder
	rows   result.Rows

	afterClose func() error
}

var (
	_ driver.ConnBeginTx        = (*Conn)(nil)
	_ driver.ConnPrepareContext = (*Conn)(nil)
	_ driver.ExecerContext      = (*Conn)(nil)
	_ driver.NamedValueChecker  = (*Conn)(nil)
	_ driver.Pinger             = (*Conn)(nil)
	_ driver.QueryerContext     = (*Conn)(nil)
	_ driver.SessionResetter    = (*Conn)(nil)
)

// QueryContext implements driver.QueryerContext.
func (c *Conn) QueryContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, &call{sql: sql, given: args})
}

// ExecContext implements driver.ExecerContext.
func (c *Conn) ExecContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, &call{sql: sql, given: args})
}

// query is the driver's whole decision. A read goes through the cache unless
// there is a reason against it. Everything else runs on this connection, and
// what it outdates is invalidated when it commits.
func (c *Conn) query(ctx context.Context, call *call) (driver.Rows, error) {
	if err := c.understand(ctx, call); err != nil {
		return nil, err
	}
	reason := call.policy.bypass
	if reason == NotBypassed {
		reason = c.sessionBypass(ctx, call)
	}
	if reason == NotBypassed {
		rows, lateReason, err := c.read(ctx, call)
		if reason = lateReason; reason == NotBypassed {
			return rows, err
		}
	}
	c.connector.report(call, Status{Bypass: reason})
	return c.queryDirectly(ctx, call)
}

// exec never reads through the cache: a caller who wants no rows wants the effect.
func (c *Conn) exec(ctx context.Context, call *call) (driver.Result, error) {
	if err := c.understand(ctx, call); err != nil {
		return nil, err
	}
	c.connector.report(call, Status{Bypass: BypassNotARead})
	return c.execDirectly(ctx, call)
}

// sessionBypass returns what in the state of the connection rules the cache
// out. If nothing does, the session's scope is up to date.
func (c *Conn) sessionBypass(ctx context.Context, call *call) Reason {
	switch {
	case c.inTransaction() && (!call.policy.tx || !c.seesWhatOthersSee(ctx)):
		return BypassTransaction
	case c.session.Stale() && !c.refreshSession(ctx, call), c.session.Scope() == nil:
		return BypassSession
	case c.session.HasTemporary() && c.session.NamesTemporary(call.sql, &call.query.Refs):
		return BypassTemporary
	}
	return NotBypassed
}

// CheckNamedValue leaves every argument as it is, for pgx to encode.
func (*Conn) CheckNamedValue(*driver.NamedValue) error { return nil }
