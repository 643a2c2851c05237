// Package loader runs a read for the cache, on the cache's own connections and
// under the settings of the session that asked for it.
package loader

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/keying"
)

// These errors mean that the query must run on its caller's connection instead.
var (
	ErrTooLarge  = errors.New("the result is too large to store")
	ErrSession   = errors.New("the session's settings cannot be applied")
	ErrArguments = errors.New("the arguments cannot be sent")
)

// Loader is safe for concurrent use.
type Loader struct {
	source    pool.Source
	pool      *pool.Pool
	maxResult int

	// Types decodes results away from a connection as the connections would.
	Types    result.Types
	adopting chan struct{} // held while Types is being set up
	nextTry  atomic.Int64  // when decoding may next wait for that, in Unix seconds
}

// New returns a loader with at most size connections.
func New(source pool.Source, size, maxResult int) (*Loader, error) {
	p, err := pool.New(source, size)
	if err != nil {
		return nil, err
	}
	return &Loader{source: source, pool: p, maxResult: maxResult, adopting: make(chan struct{}, 1)}, nil
}

// Close closes the loader's connections.
func (l *Loader) Close() { l.pool.Close() }

// Reconnect makes later loads use new connections.
func (l *Loader) Reconnect() { l.pool.Reset() }

// Query is a read to run.
type Query struct {
	SQL   string
	Args  []driver.NamedValue
	Mode  pgx.QueryExecMode
	Scope *session.Scope

	// Schema changes when statements prepared earlier may be outdated.
	Schema uint64
	// ReadsSettings is set if it may tell a custom setting that was never set
	// from one that was reset.
	ReadsSettings bool
	// Backslash is set if it was understood on the assumption that
	// standard_conforming_strings is on.
	Backslash bool
}

// Outcome is what a query gave. With an error, Result holds the rows before it, if any.
type Outcome struct {
	Result  *result.Result
	Standby bool // it came from a replica
}

const syntaxError = "42601"

// Load runs q.
func (l *Loader) Load(ctx context.Context, q *Query) (out Outcome, err error) {
	if err := l.adoptTypes(ctx); err != nil {
		return out, err
	}
	err = l.pool.Use(ctx, func(conn *pgx.Conn) error {
		out = Outcome{}
		if err := stateOf(conn, q).admit(ctx, conn, q); err != nil {
			return err
		}
		if len(q.Scope.Settings) > 0 {
			defer rollBack(ctx, conn.PgConn())
			if err := begin(ctx, conn.PgConn(), q.Scope.Settings); err != nil {
				return err
			}
		}
		if q.Backslash && conn.PgConn().ParameterStatus("standard_conforming_strings") != "on" {
			return ErrSession
		}
		out.Standby = conn.PgConn().ParameterStatus("in_hot_standby") == "on"
		out.Result, err = l.query(ctx, conn, q)
		if pool.SQLState(err) == syntaxError && textFor(q) != q.SQL {
			return ErrSession // the error may point at what textFor has added
		}
		return err
	})
	return out, err
}

func begin(ctx context.Context, conn *pgconn.PgConn, settings []session.Setting) error {
	var batch pgconn.Batch
	batch.ExecParams("BEGIN", nil, nil, nil, nil)
	pool.SetLocal(&batch, settings)
	err := conn.ExecBatch(ctx, &batch).Close()
	if pool.Refused(err) {
		return ErrSession
	}
	return err
}

// rollBack also runs for a cancelled load, to save its connection.
func rollBack(ctx context.Context, conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pool.GiveUpDelay)
	defer cancel()
	_ = conn.Exec(ctx, "ROLLBACK").Close() // the pool drops a connection on which this fails
}

func (l *Loader) query(ctx context.Context, conn *pgx.Conn, q *Query) (*result.Result, error) {
	args := make([]any, 0, 2+len(q.Args))
	args = append(args, result.Formats, q.Mode)
	for _, arg := range q.Args {
		args = append(args, arg.Value)
	}
	rows, err := conn.Query(ctx, textFor(q), args...)
	if err != nil {
		if _, fromServer := errors.AsType[*pgconn.PgError](err); !fromServer && !conn.IsClosed() && ctx.Err() == nil {
			// pgx's complaint quotes the arguments, and those here are copies.
			return nil, ErrArguments
		}
		return nil, err
	}
	r, more, err := stateOf(conn, q).reader.Read(rows, conn.TypeMap(), l.maxResult)
	if more {
		// Reading on to the end could take as long as the query itself.
		_ = conn.PgConn().Conn().Close()
		rows.Close()
		return nil, errors.Join(ErrTooLarge, pool.ErrAbandoned)
	}
	if err == nil && r.Size() > l.maxResult {
		return nil, ErrTooLarge
	}
	return r, err
}

// textFor returns the SQL to send. A prepared statement keeps the meaning that
// its constants and arguments had under the settings of its first run, so
// scopes that differ in PostgreSQL's own settings must not share one.
func textFor(q *Query) string {
	var parts []string
	for _, s := range q.Scope.Settings {
		if !s.Custom() {
			parts = append(parts, s.Name, s.Value)
		}
	}
	if parts == nil {
		return q.SQL
	}
	digest := keying.Sum(parts...)
	return fmt.Sprintf("%s\n-- scope %x", q.SQL, digest[:16])
}

// state is what a connection keeps from earlier loads.
type state struct {
	schema uint64
	custom []string // once set, these read as empty and no longer as missing
	reader result.Reader
}

const stateKey = "cachedpgx"

func stateOf(conn *pgx.Conn, q *Query) *state {
	data := conn.PgConn().CustomData()
	s, ok := data[stateKey].(*state)
	if !ok {
		s = &state{schema: q.Schema}
		data[stateKey] = s
	}
	return s
}

// admit makes the connection fit for q, or returns pool.ErrSpoiled.
func (s *state) admit(ctx context.Context, conn *pgx.Conn, q *Query) error {
	if s.schema < q.Schema && (q.Mode == pgx.QueryExecModeCacheStatement || q.Mode == pgx.QueryExecModeCacheDescribe) {
		if err := conn.DeallocateAll(ctx); err != nil {
			return err
		}
		s.schema = q.Schema
	}
	for _, name := range s.custom {
		if q.ReadsSettings && !slices.ContainsFunc(q.Scope.Settings, func(set session.Setting) bool { return set.Name == name }) {
			return pool.ErrSpoiled
		}
	}
	for _, set := range q.Scope.Settings {
		if set.Custom() && !slices.Contains(s.custom, set.Name) {
			s.custom = append(s.custom, strings.Clone(set.Name))
		}
	}
	return nil
}
