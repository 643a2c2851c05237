package cachedpgx

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// transaction is what is known of the open transaction, however it was begun.
// Whether there is one is for the server's status byte to say.
type transaction struct {
	changes tags.Changes // to be invalidated when it commits
	policy  *policy      // for that: of the write that is most urgent to tell of
	begun   *policy      // of BeginTx's context, for the writes that have no options

	spent      bool // it has written, locked or set something
	holdsLocks bool // it has read a relation on this connection
	isolation  isolation
}

type isolation uint8

const (
	isolationUnknown isolation = iota
	readCommitted
	snapshot
)

// ran records a statement, whose plan is nil if that is not known.
func (tx *transaction) ran(st *statement.Statement, plan *catalog.Plan) {
	if st.Begins || st.Commits || st.RollsBack {
		tx.isolation = isolationUnknown
	}
	tx.holdsLocks = tx.holdsLocks || len(st.Reads)+len(st.Calls)+len(st.Prepares) > 0
	tx.spent = tx.spent || plan == nil || plan.Flags&statement.Effects != 0 || !plan.Harmless() || len(st.Settings) > 0
}

// wroteUnder records a write's policy. All changes go out together, so one write's
// notify:off must not silence the others.
func (tx *transaction) wroteUnder(p *policy) {
	if tx.policy == nil || urgency(p.core.Notify) >= urgency(tx.policy.core.Notify) {
		tx.policy = p
	}
}

func urgency(n cache.Notify) int {
	switch n {
	case cache.NotifyOff:
		return 0
	case cache.NotifyAsync:
		return 1
	case cache.NotifyDefault, cache.NotifySync:
	}
	return 2
}

// seesWhatOthersSee reports whether a read in the open transaction would get
// what it would get on any other connection with this session.
func (c *Conn) seesWhatOthersSee(ctx context.Context) bool {
	tx, pg := &c.tx, c.pg()
	if tx.spent || pg.TxStatus() != txOpen || pg.IsClosed() || pg.IsBusy() {
		return false
	}
	if tx.isolation == isolationUnknown {
		if _, err := c.server(ctx); err != nil {
			return false
		}
		results, err := pg.Exec(ctx, "SHOW transaction_isolation").ReadAll()
		if err != nil || len(results) != 1 || len(results[0].Rows) != 1 {
			return false
		}
		tx.isolation = snapshot
		if level := string(results[0].Rows[0][0]); level == "read committed" || level == "read uncommitted" {
			tx.isolation = readCommitted
		}
	}
	return tx.isolation == readCommitted
}

// Begin implements driver.Conn.
func (c *Conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

// BeginTx implements driver.ConnBeginTx.
func (c *Conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	server, err := c.server(ctx)
	if err != nil {
		return nil, err
	}
	nested := c.inTransaction() // begun as text; PostgreSQL only warns
	inner, err := server.BeginTx(ctx, options)
	if err != nil {
		return nil, err
	}
	if !nested {
		c.tx = transaction{}
	}
	if values := valuesOf(ctx); values != nil && values.options != nil {
		c.tx.begun = c.connector.policyFor(&query{Statement: commit}, values.options)
	}
	c.tx.isolation = isolationUnknown
	if sql.IsolationLevel(options.Isolation) == sql.LevelReadCommitted {
		c.tx.isolation = readCommitted
	}
	return &sqlTx{conn: c, ctx: ctx, inner: inner}, nil
}

// sqlTx is the driver.Tx.
type sqlTx struct {
	conn  *Conn
	ctx   context.Context
	inner driver.Tx
}

var (
	commit   = statement.Parse("COMMIT")
	rollback = statement.Parse("ROLLBACK")
)

func (t *sqlTx) Commit() error   { return t.end(commit, t.inner.Commit) }
func (t *sqlTx) Rollback() error { return t.end(rollback, t.inner.Rollback) }

func (t *sqlTx) end(st *statement.Statement, send func() error) error {
	c := t.conn
	c.link.raw.disarm()
	r := run{policy: c.connector.plainOther}
	if values := valuesOf(t.ctx); values != nil && values.options != nil {
		r.invalidate = values.options.Invalidate
	}
	c.foresee(&r, st)
	err := send()
	c.finish(t.ctx, &r, err)
	return err
}
