package cachedpgx

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// This file works out what a statement on the caller's connection has changed,
// and when that is committed.

// run is a statement that is sent on the caller's connection.
type run struct {
	statement *statement.Statement
	args      []driver.NamedValue
	policy    *policy

	invalidate    []string // the user's tags
	invalidateAll bool     // one of them could not be spelled

	// As things stood before it was sent.
	txStatus byte
	path     session.Path
	plan     *catalog.Plan // nil if the catalog would have had to be read
	resets   uint64
}

// foresee fills in what can be known of a run without waiting for anything:
// the cache must not be what makes a write miss its deadline.
func (c *Conn) foresee(r *run, st *statement.Statement) {
	if st.Backslash && c.pg().ParameterStatus("standard_conforming_strings") != "on" {
		st = statement.Unreadable
	}
	r.statement = c.session.Expand(st)
	r.txStatus, r.path = c.pg().TxStatus(), c.session.PathFor(st)
	if r.resets = c.connector.catalog.Resets(); c.tx.changes.Schema {
		r.plan = catalog.Assume(&r.statement.Refs) // only this transaction sees its schema
	} else {
		r.plan = c.connector.catalog.Known(r.statement, r.path)
	}
	if !r.harmless() {
		c.setWriting(true)
	}
}

// setWriting keeps the count of connections that Connector.Close waits for.
func (c *Conn) setWriting(writing bool) {
	if writing && !c.writing {
		c.connector.writers.Add(1)
	} else if !writing && c.writing {
		c.connector.writers.Add(-1)
	}
	c.writing = writing
}

// harmless reports whether the run is a query that is sure to leave nothing to do after it.
func (r *run) harmless() bool { return r.statement.Query && !r.mayChange() }

func (r *run) mayChange() bool {
	return r.plan == nil || !r.plan.Harmless() || len(r.invalidate) > 0 || r.invalidateAll
}

// overtaken reports whether the schema has changed since the run's plan was made.
func (c *Conn) overtaken(r *run) bool { return c.connector.catalog.Resets() != r.resets }

// record adds what a run may have written to the transaction, and settles its plan.
func (c *Conn) record(ctx context.Context, r *run) {
	changes := &c.tx.changes
	if r.plan != nil {
		changes.AddStatement(r.statement, r.plan, r.args)
	}
	// If the schema has changed meanwhile, it may have run under either.
	if r.plan == nil || c.overtaken(r) {
		r.resets = c.connector.catalog.Resets()
		r.plan = c.connector.planOrAssume(ctx, r.statement, r.path)
		changes.AddStatement(r.statement, r.plan, r.args)
	}
	changes.AddUser(r.invalidate)
	changes.All = changes.All || r.invalidateAll

	switch plain := r.policy == c.connector.plainOther || r.policy == c.connector.plainRead; {
	case !r.mayChange():
	case plain && c.tx.begun != nil:
		c.tx.wroteUnder(c.tx.begun)
	default:
		c.tx.wroteUnder(r.policy)
	}
}

// anticipate invalidates for a run that has not ended but may have committed.
func (c *Conn) anticipate(ctx context.Context, r *run) {
	if r.txStatus == txIdle || r.statement.Commits {
		c.record(ctx, r)
		c.connector.publish(ctx, &c.tx.changes, c.tx.policy)
	}
	c.tx.spent = true
}

// finish records a run that has ended with err, and invalidates whatever may
// have been committed with it.
func (c *Conn) finish(ctx context.Context, r *run, err error) {
	st, tx := r.statement, &c.tx
	status, lost := c.pg().TxStatus(), c.pg().IsClosed()
	refused := !lost && pool.SQLState(err) != ""

	flags := st.Flags
	// What the server refused, or lost in mid-transaction, is undone. But a script
	// may have come to a commit or a savepoint before it failed.
	undone := refused || lost && (r.txStatus != txIdle || r.harmless() && !c.overtaken(r))
	if !undone || st.Commits || st.Several && status != txIdle {
		c.record(ctx, r)
		flags |= r.plan.Flags
	}
	tx.ran(st, r.plan)
	c.session.Observe(st, session.Run{
		Args: r.args, Flags: flags, Failed: err != nil, InTx: r.txStatus != txIdle || status != txIdle, Idle: status == txIdle,
	})

	onlyEnds := st.Commits && !st.Several && st.Flags == 0
	switch {
	case lost && (r.txStatus == txIdle || st.Commits):
		c.connector.publishInDoubt(ctx, &tx.changes, tx.policy)
	case lost, st.RollsBack && err == nil, onlyEnds && (refused || r.txStatus == txFailed):
	case status == txIdle || st.Commits:
		c.connector.publish(ctx, &tx.changes, tx.policy)
	}
	if lost || status == txIdle {
		*tx = transaction{}
	}
	c.setWriting(!tx.changes.Empty())
}

const (
	// catalogTimeout is how long a statement waits for the catalog. A silent
	// server gets pool.GiveUpDelay more.
	catalogTimeout = 2 * time.Second
	// After a failure to reach it, statements do not wait at all for this long.
	catalogPause = 2 * time.Second
)

// planOrAssume never fails, and goes on if the caller has left.
func (c *Connector) planOrAssume(ctx context.Context, st *statement.Statement, path session.Path) *catalog.Plan {
	if plan := c.catalog.Known(st, path); plan != nil {
		return plan
	}
	if failed := c.catalogFailed.Load(); failed != nil && time.Since(*failed) < catalogPause {
		return catalog.Assume(&st.Refs)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), catalogTimeout)
	defer cancel()
	plan, err := c.catalog.Plan(ctx, st, path)
	if err == nil {
		return plan
	}
	if !pool.Refused(err) {
		c.catalogFailed.Store(new(time.Now()))
	}
	c.logCatalogFailure(err)
	return catalog.Assume(&st.Refs)
}
