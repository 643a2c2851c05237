package cachedpgx

import (
	"context"
	"database/sql/driver"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/loader"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/tags"
	"github.com/cachedpgx/cachedpgx/keying"
)

// read answers a call through the cache, or returns the reason why it must run
// on this connection after all.
func (c *Conn) read(ctx context.Context, call *call) (driver.Rows, Reason, error) {
	connector, q := c.connector, call.query
	connector.identify(q)
	userTags := call.policy.tags
	if q.hint != nil && len(q.hint.Tags) > 0 {
		expanded, ok, err := call.expand(q.hint.Tags)
		if err != nil {
			return nil, NotBypassed, err
		} else if !ok {
			return nil, BypassArguments, nil
		}
		userTags = append(tags.User(expanded), userTags...)
	}
	key, err := c.key(call, userTags, call.args)
	if err != nil {
		return nil, BypassArguments, nil
	}
	if r, age, ok := connector.results.Peek(key, &call.policy.core); ok {
		return c.serve(call, r, nil, Status{Hit: true, Level: 1, Age: age})
	}
	return c.readSlowly(ctx, call, userTags)
}

// key covers all that the result depends on, and all that decides how its
// entry is invalidated.
func (c *Conn) key(call *call, userTags []string, args []driver.NamedValue) ([]byte, error) {
	var room [8]string
	scope := room[:0]
	if digest := c.session.Scope().Digest; digest != "" {
		scope = append(scope, "session", digest)
	}
	if mode := c.modeOf(call); mode != c.connector.config.ConnConfig.DefaultQueryExecMode {
		scope = append(scope, mode.String())
	}
	if !call.policy.track {
		scope = append(scope, "untracked")
	}
	return c.keys.Key(&call.query.digest, append(scope, userTags...), args)
}

// modeOf returns the mode in which a load gives what pgx would give the call.
func (c *Conn) modeOf(call *call) pgx.QueryExecMode {
	mode := call.mode
	if mode == 0 {
		mode = c.connector.config.ConnConfig.DefaultQueryExecMode
	}
	if call.stmt != nil && (mode == pgx.QueryExecModeExec || mode == pgx.QueryExecModeSimpleProtocol) {
		return pgx.QueryExecModeDescribeExec // a prepared statement knows its types
	}
	return mode
}

// maxWaitInTransaction ends the wait for a load that may be queued behind a
// lock which in turn waits for the caller's transaction. PostgreSQL cannot see
// that deadlock.
const maxWaitInTransaction = time.Second

// readSlowly is read where memory has nothing fresh, or a refresh is due.
func (c *Conn) readSlowly(ctx context.Context, call *call, userTags []string) (driver.Rows, Reason, error) {
	connector := c.connector
	args, err := keying.Snapshot(call.args)
	if err != nil {
		return nil, BypassArguments, nil
	}
	keyBytes, err := c.key(call, userTags, args)
	if err != nil {
		return nil, BypassArguments, nil
	}
	key := string(keyBytes)
	if connector.oversized.has(key) {
		return nil, BypassTooLarge, nil
	}
	job := &loadJob{
		connector: connector, query: call.query, key: key, userTags: userTags,
		track: call.policy.track, forbidden: c.forbidden(call),
		load: loader.Query{SQL: call.sql, Args: args, Mode: c.modeOf(call), Scope: c.session.Scope(), Backslash: call.query.Backslash},
	}
	options := call.policy.core
	options.Tags = userTags
	// With the tags known beforehand, one visit to Redis checks them all.
	if plan := connector.catalog.Known(call.query.Statement, job.load.Scope.Path); plan != nil {
		if reason := job.follow(plan); reason != NotBypassed {
			return nil, reason, nil
		}
		options.Tags = slices.Concat(job.depends.Tags, userTags)
	}

	waiting := ctx
	if c.inTransaction() && c.tx.holdsLocks {
		var cancel context.CancelFunc
		waiting, cancel = context.WithTimeout(ctx, maxWaitInTransaction)
		defer cancel()
	}
	r, info, err := connector.results.GetOrLoad(waiting, key, job.run, &options)
	switch {
	case err == nil:
		return c.serve(call, r, nil, statusOf(info))
	case errors.Is(err, cache.ErrClosed):
		return nil, BypassOff, nil
	case waiting.Err() != nil && ctx.Err() == nil:
		return nil, BypassTransaction, nil
	}
	return c.readFailed(call, err)
}

func (c *Conn) readFailed(call *call, err error) (driver.Rows, Reason, error) {
	failure, _ := errors.AsType[*loadError](err)
	switch {
	case failure == nil:
	case failure.bypass != NotBypassed:
		return nil, failure.bypass, nil
	case pool.SQLState(err) == tooManyConnections:
		return nil, BypassNoLoader, nil
	case failure.rows != nil && failure.rows.Len() > 0:
		return c.serve(call, failure.rows, result.Failed{Err: callersError(err)}, Status{})
	}
	c.connector.report(call, Status{})
	return nil, NotBypassed, callersError(err)
}

func statusOf(info cache.Info) Status {
	status := Status{Age: info.Age, Stale: info.Stale, Cause: callersError(info.Cause)}
	switch info.Source {
	case cache.FromL1:
		status.Hit, status.Level = true, 1
	case cache.FromL2:
		status.Hit, status.Level = true, 2
	case cache.FromLoader, cache.FromDefault:
	}
	return status
}

func (c *Conn) serve(call *call, r *result.Result, tail result.Tail, status Status) (driver.Rows, Reason, error) {
	// The result may have been loaded for a caller with fewer scruples.
	if reason := traits(r.Traits).ruledOut(c.forbidden(call)); reason != NotBypassed {
		return nil, reason, nil
	}
	status.ByKey = traits(r.Traits)&byKey != 0
	c.connector.report(call, status)
	c.link.reliedOn = true
	return c.openRows(r, tail), NotBypassed, nil
}

func (c *Conn) openRows(r *result.Result, tail result.Tail) *result.Rows {
	rows := &c.rows
	if rows.IsOpen() {
		rows = new(result.Rows)
	}
	rows.Open(r, tail, &c.connector.loader.Types)
	return rows
}
