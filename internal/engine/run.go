package engine

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/argtext"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// Run is a statement that is sent on the caller's connection as pgx would send
// it. It works out what the statement has changed, and when that is committed.
type Run struct {
	ctx  context.Context
	conn *Conn
	link *link
	step

	invalidate    []string      // the user's tags
	invalidateAll bool          // one of them could not be spelled
	precise       *tags.Changes // of a batch: what its statements write, in place of what their script does

	// As things stood before it was sent.
	before  byte          // the server's status
	plan    *catalog.Plan // nil if that would have meant waiting
	resets  uint64
	sentAt  time.Duration // on the clock of sinceStart
	wrapped bool          // in a transaction of the engine's, to be asked for its locks
}

// step is a statement with what decides its meaning.
type step struct {
	query     *query
	statement *statement.Statement // what the query amounts to in its session
	args      argtext.Args
	path      session.Path
	policy    *policy
	postponed bool // its plan was not known when it ran
	noRows    bool // it has run, and says that it has changed no row
}

// start readies the connection for a call, and notes what must be known from before it.
func (r *Run) start(ctx context.Context, c *Conn, call *Call) error {
	l, err := c.seat.use(ctx)
	if err != nil {
		return err
	}
	call.query = l.resolve(call.query, c)
	*r = Run{ctx: ctx, conn: c, step: step{query: call.query, args: call.params, policy: call.policy}}
	if err := r.addTags(call); err != nil {
		return err
	}
	return r.begin(call.Prepared)
}

// addTags adds the user's tags that a call invalidates.
func (r *Run) addTags(call *Call) error {
	r.invalidate = append(r.invalidate, call.policy.invalidate...)
	if hint := call.query.hint; hint != nil && len(hint.Invalidate) > 0 {
		expanded, ok, err := call.expand(hint.Invalidate)
		if err != nil {
			return err
		}
		r.invalidate, r.invalidateAll = append(r.invalidate, expanded...), r.invalidateAll || !ok
	}
	return nil
}

func (r *Run) begin(prepared Preparer) error {
	ctx, c := r.ctx, r.conn
	if err := r.foresee(); err != nil {
		return err
	}
	// The cache must not be what makes a statement miss its deadline, nor keep a
	// transaction's locks for longer. Failing that, the catalog is read afterwards.
	if r.plan == nil && r.before == pool.Idle && !r.link.pg.IsBusy() && ctx.Err() == nil {
		c.engine.planner.learn(ctx, &c.seat, r.statement, r.path, share(ctx, 2*catalogTimeout)/2)
		if err := r.foresee(); err != nil {
			return err
		}
	}
	c.seat.used, c.seat.fresh = true, false
	if prepared != nil {
		if err := prepared.PrepareOn(ctx, r.link.wire); err != nil {
			return err
		}
	}
	if !r.harmless() {
		c.beginWrite()
	} else if r.before != pool.Idle {
		c.tx.ran(r.statement, r.plan)
	}
	r.sentAt = sinceStart()
	return r.watchLocks()
}

func (r *Run) foresee() (err error) {
	c := r.conn
	if r.link, err = c.seat.use(r.ctx); err != nil {
		return err
	}
	pg, s, st := r.link.pg, r.link.session, r.query.Statement
	if r.before = pg.TxStatus(); r.before == pool.Idle && c.tx.raw {
		c.tx = transaction{}
	}
	if st.Backslash && pg.ParameterStatus("standard_conforming_strings") != "on" {
		st = statement.Unreadable
	}
	if len(st.Alters) > 0 && !st.Several && s.MayHaveTemporary() && r.before != pool.TxFailed && catalog.AllTemporary(r.ctx, pg, st.Alters) {
		st = st.OnTemporaries()
	}
	r.statement, r.path = s.Expand(st), s.PathFor(st)
	known := c.engine.planner.catalog
	if r.resets = known.Resets(); c.tx.changes.Schema {
		r.plan = catalog.Assume(&r.statement.Refs) // only this transaction sees its schema
	} else {
		r.plan = known.Known(r.statement, r.path)
	}
	return nil
}

// watchLocks sees to it that the server can be asked what has been written by
// code that cannot be read. That must happen just before the commit.
func (r *Run) watchLocks() error {
	tx, pg := &r.conn.tx, r.link.pg
	switch {
	case pg.IsBusy():
	case r.statement.Control == statement.Commit && r.before == pool.InTx && tx.needsLocks():
		tx.locked = catalog.AskLocks(r.ctx, pg)
	case r.before == pool.Idle && r.plan != nil && r.statement.Wrappable && r.plan.ShowsInLocks() && !r.conn.engine.dialer.noTransactions.Load():
		err := pg.Exec(r.ctx, "BEGIN").Close()
		if err != nil && pool.SQLState(err) != "" && r.link.origin.Load().pooled { // in statement mode
			r.conn.engine.dialer.noTransactions.Store(true)
		}
		if err != nil {
			r.conn.setWriting(false)
			return &BadConnError{Err: err, Shown: true}
		}
		r.link.session.Observe(begin.Statement, session.Run{Before: pool.Idle, After: pool.InTx})
		r.wrapped, r.before = true, pool.InTx
	}
	return nil
}

// Wire returns the connection on which to send a Direct query.
func (r *Run) Wire() Wire { return r.link.wire }

// End records the end of a Direct query. It only reads, unless a change of the
// schema overtakes it: while it waits for a lock, its functions may be replaced.
func (r *Run) End(err error) {
	if r.overtaken() {
		_ = r.Finish(pgconn.CommandTag{}, err) // it is not wrapped, and so has no other error
	} else {
		r.countTime()
	}
}

var start = time.Now()

// sinceStart reads the monotonic clock alone, at half the cost of time.Now.
func sinceStart() time.Duration { return time.Since(start) }

func (r *Run) countTime() {
	if t := r.query.tally; t != nil {
		t.directTime.Add(int64(sinceStart() - r.sentAt))
	}
}

// noteChance counts a harmless query if one change of the options would have it cached.
func (r *Run) noteChance(call *Call, reason Reason) {
	c, t := r.conn, r.query.tally
	inTx := r.before != pool.Idle
	switch {
	case t == nil || r.plan.Flags&statement.Effects != 0, !call.policy.explicit && (r.plan.Tableless || r.plan.Flags&statement.Unstable != 0):
	case inTx && (c.tx.spent || c.tx.isolation == snapshot):
	case reason == BypassNoHint && (!inTx || call.policy.tx):
		c.engine.stats.noteChance(c, call, &t.unhinted)
	case reason == BypassNoHint:
		c.engine.stats.noteChance(c, call, &t.unhintedInTransaction)
	case reason == BypassTransaction && !call.policy.tx:
		c.engine.stats.noteChance(c, call, &t.inTransaction)
	}
}

// harmless reports whether the run is a query that is sure to leave nothing to do after it.
func (r *Run) harmless() bool { return r.statement.Query && !r.mayChange() }

func (r *Run) mayChange() bool {
	return r.plan == nil || !r.plan.Harmless() || len(r.invalidate) > 0 || r.invalidateAll
}

// overtaken reports whether the schema has changed since the run's plan was made.
func (r *Run) overtaken() bool { return r.conn.engine.planner.catalog.Resets() != r.resets }

// read sends a query that may write, and reads ahead in its result. If that is
// all, it has committed and invalidated by now, even if the caller never looks
// at the rows. shadow, unless it is nil, is shown them all.
func (r *Run) read(call *Call, shadow *shadowHit) (Answer, error) {
	args, likely := plain(formats(call.Raw, len(call.Args)), call.Args), shadow.likely()
	var rows pgx.Rows
	var err error
	if r.link.tap.overlap(likely.Prefetch, func() { rows, err = r.link.conn.Query(r.ctx, call.SQL, args...) }); err != nil {
		return Answer{}, r.Finish(pgconn.CommandTag{}, unsent(err))
	}
	first, more, err := readRows(&r.link.reader, rows, call.Raw, readAhead, likely)
	if shadow.add(first); more {
		r.Anticipate()
		return (&stream{first: first, rows: rows, raw: call.Raw, end: r.Finish, shadow: shadow}).answer(), nil
	}
	if shadow != nil && r.harmless() {
		r.End(err)
	} else {
		err = r.Finish(rows.CommandTag(), err)
	}
	shadow.end(err)
	switch {
	case err == nil:
		return Answer{Result: first, Tag: new(rows.CommandTag())}, nil
	case first.Len() > 0 || call.Raw:
		return Answer{Result: first, Tail: result.Failed{Err: err}}, nil
	}
	return Answer{}, err
}

// Anticipate invalidates for a run that has not ended. The server may have
// committed already, or may only once the rest has been read.
func (r *Run) Anticipate() {
	tx := &r.conn.tx
	if r.harmless() || r.plan == nil && r.statement.Query { // to assume the worst of a mere query would cost too much
		return
	} else if r.before == pool.Idle && r.statement.Control != statement.Begin || r.statement.Commits && !r.wrapped {
		r.record()
		tx.settle(r.ctx, r.conn, false)
		tx.publish(r.ctx, r.conn.engine, false)
	}
	tx.spent = true
}

// record adds what the run may have written to the transaction.
func (r *Run) record() {
	c := r.conn
	if r.precise != nil {
		c.tx.changes.Add(r.precise)
		c.tx.changes.by.add(r.query, r.plan.WriteFamilies)
	} else if r.plan != nil {
		c.tx.add(&r.step, r.plan)
	}
	// If the schema has changed meanwhile, it may have run under either.
	if r.plan == nil || r.overtaken() {
		c.tx.postpone(&r.step, &c.keys)
	}
	c.tx.changes.AddUser(r.invalidate)
	if r.invalidateAll {
		c.tx.outdateAll(r.query, causeTag)
	}
	switch {
	case !r.mayChange():
	case c.tx.begun != nil && c.engine.queries.isPlain(r.policy):
		c.tx.wroteUnder(c.tx.begun)
	default:
		c.tx.wroteUnder(r.policy)
	}
}

// Finish records a run that has ended with err, and invalidates whatever may
// have been committed with it. It returns the error for the caller.
func (r *Run) Finish(tag pgconn.CommandTag, err error) error {
	r.countTime()
	c, st, pg := r.conn, r.statement, r.link.pg
	tx, status, lost := &c.tx, pg.TxStatus(), pg.IsClosed()
	_, unsent := errors.AsType[*BadConnError](err)
	refused := !lost && pool.SQLState(err) != ""

	// A command that is not known here, and not to the server either, has done nothing.
	if !unsent && (!refused || !st.Unknown || pool.SQLState(err) != syntaxError) {
		// What the server refused, or lost in mid-transaction, is undone. But a script
		// may have come to a commit or a savepoint before it failed.
		undone := refused || lost && (r.before != pool.Idle || r.harmless() && !r.overtaken())
		if r.noRows = err == nil && st.CountsRows && tag.String() != "" && tag.RowsAffected() == 0; !undone || st.Commits || st.Several && status != pool.Idle {
			r.record()
		}
		tx.ran(st, r.plan)
		r.link.session.Observe(st, session.Run{Args: r.args, Failed: err != nil, Before: r.before, After: status})
		if r.plan != nil {
			r.link.session.Affect(r.plan.Flags, r.plan.Sets)
		}
	}
	if r.wrapped && !lost {
		return r.unwrap(err)
	}

	rolledBack := st.Control == statement.Rollback && err == nil ||
		st.Control == statement.Commit && (refused || r.before == pool.TxFailed)
	switch {
	case unsent:
	case lost && r.before == pool.Idle && r.plan == nil && st.Query:
		tx.postponed = nil
		tx.publish(r.ctx, c.engine, true)
		go c.engine.Invalidator.lostQuery(context.WithoutCancel(r.ctx), st, r.path)
	case lost && (r.before == pool.Idle || st.Commits && !r.wrapped):
		tx.settle(r.ctx, c, false)
		tx.publish(r.ctx, c.engine, true)
	case lost:
	case rolledBack:
		tx.settle(r.ctx, c, status == pool.Idle) // an advisory lock outlasts a rollback
	case status == pool.Idle || st.Commits && st.Control != statement.NoControl:
		tx.settle(r.ctx, c, status == pool.Idle)
		tx.publish(r.ctx, c.engine, false)
	}
	if lost || status == pool.Idle {
		*tx = transaction{}
	}
	c.setWriting(!tx.empty())
	return err
}

// unwrap ends the transaction that the engine has begun, as the server would
// have ended the statement's own.
func (r *Run) unwrap(err error) error {
	q := commit
	if r.link.pg.TxStatus() != pool.InTx {
		q = rollback
	}
	ended := r.conn.control(r.ctx, q, nil, func(Wire) error {
		err := r.link.pg.Exec(r.ctx, q.sql).Close()
		if err != nil && r.link.pg.TxStatus() != pool.Idle {
			_ = r.link.pg.Close(r.ctx) // the caller knows of no transaction
		}
		return err
	})
	if err != nil {
		return err
	}
	return ended
}
