package engine

import (
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/keying"
)

// Conn is one of the application's connections. It reaches PostgreSQL only when
// it must. It is not safe for concurrent use.
type Conn struct {
	engine  *Engine
	seat    seat
	tx      transaction
	writing bool          // it may have changes that are yet to be invalidated
	sending *atomic.Int32 // counts it while its statement may commit

	// These save a read time and allocations.
	recent       recent
	keys         keying.Builder
	unusedLoad   *load
	unusedShadow *shadowHit
}

// NewConn returns a connection that has yet to be dialed.
func (e *Engine) NewConn(ctx context.Context) *Conn {
	if pooled, ok := ctx.Value(acquirerKey{}).(*Conn); ok {
		return pooled
	}
	c := &Conn{engine: e}
	c.seat.dialer = e.dialer
	if e.config.BeforeConnect != nil { // it may choose the user, and so whose results are hits
		c.seat.login, _ = e.dialer.login(ctx) // a dial meets the error again
	}
	return c
}

// Answer is what a query gives: rows, or a statement for the front end to run.
type Answer struct {
	Result *result.Result
	Tail   result.Tail // nil if Result is all
	// Direct is set in place of these for a query that only reads and is not
	// cached. The front end sends it as pgx would, and calls End after its rows.
	Direct *Run
	// Tag holds the server's tag once the rows have ended. It is nil if they have
	// failed or are all from the cache.
	Tag *pgconn.CommandTag
}

// Query is the whole decision. A read goes through the cache unless there is a
// reason against it. Everything else runs on this connection, and what it
// outdates is invalidated when it commits. The outcome is in call.Answer.
func (c *Conn) Query(ctx context.Context, call *Call) error {
	if err := call.understand(ctx, c); err != nil {
		return err
	}
	reason := call.bypass
	if reason == NotBypassed {
		r := reading{conn: c, call: call, given: &call.Answer}
		err := r.answer(ctx)
		if reason = r.status.Bypass; reason == NotBypassed || call.Answer.Result != nil {
			c.engine.stats.report(call, &r.status)
			return err
		} else if reason == BypassShadow {
			call.Answer, err = r.shadowHit(ctx)
			return err
		}
		c.engine.notices.bypassed(call.query, reason)
	}
	c.engine.stats.report(call, &Status{Bypass: reason})
	run := new(Run)
	err := run.start(ctx, c, call)
	if err == nil && run.harmless() {
		run.noteChance(call, reason)
		call.Answer.Direct = run
	} else if err == nil {
		call.Answer, err = run.read(call, nil)
	}
	return err
}

// Exec never reads through the cache: a caller who wants no rows wants the effect.
func (c *Conn) Exec(ctx context.Context, call *Call) (pgconn.CommandTag, error) {
	if err := call.understand(ctx, c); err != nil {
		return pgconn.CommandTag{}, err
	}
	c.engine.stats.report(call, &Status{Bypass: BypassNotARead})
	var run Run
	if err := run.start(ctx, c, call); err != nil {
		return pgconn.CommandTag{}, err
	}
	tag, err := run.link.conn.Exec(ctx, call.SQL, call.Values()...)
	return tag, run.Finish(tag, unsent(err))
}

// Do has send run a statement in a way of its own, such as by CopyFrom.
func (c *Conn) Do(ctx context.Context, sql string, send func(Wire) error) error {
	call := &Call{SQL: sql}
	if err := call.understand(ctx, c); err != nil {
		return err
	}
	var run Run
	if err := run.start(ctx, c, call); err != nil {
		return err
	}
	return run.Finish(pgconn.CommandTag{}, send(run.link.wire))
}

// Prepare returns the number of a statement's arguments, and reports whether it
// may be answered without ever being prepared on the server.
func (c *Conn) Prepare(ctx context.Context, sql string) (params int, lazy bool, err error) {
	call := Call{SQL: sql}
	if err := call.understand(ctx, c); err != nil {
		return 0, false, err
	}
	return call.query.Params, call.bypass == NotBypassed && !call.shadow && !c.InTransaction(), nil
}

// Wire returns the connection, dialing it if need be, for something that the
// engine need not know of.
func (c *Conn) Wire(ctx context.Context) (Wire, error) {
	l, err := c.seat.use(ctx)
	if err != nil {
		return nil, err
	}
	c.seat.fresh = false
	return l.wire, nil
}

// Has reports whether w is the connection's present wire and is free for use.
func (c *Conn) Has(w Wire) bool {
	if c.seat.sync(); c.seat.link == nil || c.seat.lent || c.seat.link.wire != w {
		return false
	}
	c.seat.link.tap.disarm()
	return true
}

var (
	begin    = &query{Statement: statement.Parse("BEGIN"), sql: "BEGIN"}
	commit   = &query{Statement: statement.Parse("COMMIT"), sql: "COMMIT"}
	rollback = &query{Statement: statement.Parse("ROLLBACK"), sql: "ROLLBACK"}
)

// Begin has send start a transaction at the given level, which is empty for the
// session's default. The options on ctx apply to the transaction's writes.
func (c *Conn) Begin(ctx context.Context, level pgx.TxIsoLevel, send func(Wire) error) error {
	nested := c.InTransaction() // begun as text; PostgreSQL only warns
	if err := c.control(ctx, begin, nil, send); err != nil {
		return err
	}
	if options := optionsOf(ctx); options != nil {
		c.tx.begun = c.engine.queries.policyFor(commit, options)
	}
	if !nested && (level == pgx.ReadCommitted || level == "" && c.seat.session().ReadCommitted()) {
		c.tx.isolation = readCommitted
	}
	return nil
}

// End has send end the transaction, by a commit or else by a rollback.
func (c *Conn) End(ctx context.Context, commits bool, send func(Wire) error) error {
	var invalidate []string
	if options := optionsOf(ctx); options != nil {
		invalidate = options.Invalidate
	}
	if commits {
		return c.control(ctx, commit, invalidate, send)
	}
	return c.control(ctx, rollback, invalidate, send)
}

func (c *Conn) control(ctx context.Context, q *query, invalidate []string, send func(Wire) error) error {
	var run Run
	if err := run.start(ctx, c, &Call{query: q, policy: c.engine.queries.plainOther}); err != nil {
		return err
	}
	run.invalidate = invalidate
	return run.Finish(pgconn.CommandTag{}, send(run.link.wire))
}

// Raw returns pgx's connection for the user to do anything with, until the next
// call of a method. Whatever commits there invalidates every result.
func (c *Conn) Raw(ctx context.Context) (*pgx.Conn, error) {
	l, err := c.seat.use(ctx)
	if err != nil {
		return nil, err
	}
	c.seat.used, c.seat.fresh = true, false
	c.engine.family.commits.untracked.Store(true)
	if l.rawOf != c {
		l.rawOf, l.raw = c, rawListener(c, l)
	}
	l.tap.arm(l.raw)
	return l.conn, nil
}

// Idle returns pgx's connection if there is one and no load is using it.
func (c *Conn) Idle() *pgx.Conn {
	if c.seat.sync(); c.seat.link == nil || c.seat.lent {
		return nil
	}
	return c.seat.link.conn
}

// InTransaction reports whether a transaction is open.
func (c *Conn) InTransaction() bool {
	c.seat.sync()
	return c.seat.status() != pool.Idle
}

// Detach takes the connection out of the front end's pool.
func (c *Conn) Detach() { c.seat.link.detach() }

// CheckOut readies the connection for its next user. It returns a
// *BadConnError if it is of no further use, or the error of the user's hook.
func (c *Conn) CheckOut(ctx context.Context) error {
	hook := c.engine.config.ResetSession
	if !c.seat.checkOut(hook != nil) {
		return &BadConnError{Err: errLost}
	} else if hook == nil {
		return nil
	}
	// The hook may make this another tenant's session, so it cannot wait.
	l, err := c.seat.use(ctx)
	if err != nil {
		return &BadConnError{Err: err}
	}
	c.seat.fresh = false
	l.transcript.record(l, func() { err = hook(ctx, l.conn) })
	l.transcript.apply(ctx, c.engine, l)
	return err
}

// Close closes the connection.
func (c *Conn) Close() error {
	if c.writing && c.seat.busy() { // its user has left results unread, and they may be of a commit
		c.engine.Invalidator.publish(context.Background(), everything(), nil)
		c.engine.Invalidator.repeat(everything())
	}
	if c.setWriting(false); c.seat.link != nil {
		c.tx = transaction{}
	}
	return c.seat.close()
}

// beginWrite records that a statement which may write or commit is about to be sent.
func (c *Conn) beginWrite() {
	sending := c.engine.family.commits.enter()
	c.setWriting(true)
	c.sending = sending
}

// setWriting ends any such statement, and keeps the count of connections that Engine.Close waits for.
func (c *Conn) setWriting(writing bool) {
	if c.sending != nil {
		c.sending.Add(-1)
		c.sending = nil
	}
	if writing && !c.writing {
		c.engine.writers.Add(1)
	} else if !writing && c.writing {
		c.engine.writers.Add(-1)
	}
	c.writing = writing
}
