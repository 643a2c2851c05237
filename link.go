package cachedpgx

import (
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// link is a connection's way to PostgreSQL. database/sql asks for a connection
// before the driver sees any SQL, so dialing and pinging wait until something
// has to reach the server: a hit must work while that is down.
type link struct {
	conn     *stdlib.Conn // nil until dialed
	raw      *rawWatch
	defaults uint32 // Connector.defaults as its session knows it

	unchecked bool // it has come from the pool and may have died there
	reliedOn  bool // since then, a hit has been served under its session
}

// server returns pgx's connection, ready for use.
func (c *Conn) server(ctx context.Context) (*stdlib.Conn, error) {
	l := &c.link
	if l.conn == nil {
		return c.dial(ctx)
	}
	l.raw.disarm()
	if !l.unchecked {
		return l.conn, nil
	}
	// The ping must not close the connection under a caller who has given up.
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l.unchecked = false
	if err := l.conn.ResetSession(ctx); !errors.Is(err, driver.ErrBadConn) {
		return l.conn, nil
	}
	// pgx would have found this out at checkout, and the caller would have got
	// a new connection. So it may now, unless it has seen the old one's session.
	_ = l.conn.Close() // it is dead
	if l.reliedOn && !c.session.Pristine() {
		return nil, driver.ErrBadConn
	}
	c.link, c.session, c.tx = link{}, c.connector.newSession(), transaction{}
	return c.dial(ctx)
}

func (c *Conn) dial(ctx context.Context) (*stdlib.Conn, error) {
	config := &c.connector.config
	var options []stdlib.OptionOpenDB
	if config.BeforeConnect != nil {
		options = append(options, stdlib.OptionBeforeConnect(config.BeforeConnect))
	}
	if config.AfterConnect != nil {
		options = append(options, stdlib.OptionAfterConnect(config.AfterConnect))
	}
	if config.ResetSession != nil {
		options = append(options, stdlib.OptionResetSession(config.ResetSession))
	}
	connConfig, raw := config.ConnConfig.Copy(), &rawWatch{conn: c}
	raw.install(&connConfig.Config)
	defaults := c.connector.defaults.Load()
	conn, err := stdlib.GetConnector(*connConfig, options...).Connect(ctx)
	if err != nil {
		return nil, err
	}
	c.link = link{conn: conn.(*stdlib.Conn), raw: raw, defaults: defaults}
	return c.link.conn, nil
}

// noteDefaults tells the session if ALTER ROLE or ALTER DATABASE has given new
// connections, and so the loaders, other settings than it started with.
func (c *Conn) noteDefaults() {
	if now := c.connector.defaults.Load(); now != c.link.defaults && c.link.conn != nil {
		c.link.defaults = now
		c.session.Age()
	}
}

// pg must not be called before the connection is dialed.
func (c *Conn) pg() *pgconn.PgConn { return c.link.conn.Conn().PgConn() }

// The server's status byte.
const (
	txIdle   = 'I'
	txOpen   = 'T'
	txFailed = 'E'
)

func (c *Conn) inTransaction() bool { return c.link.conn != nil && c.pg().TxStatus() != txIdle }

// Ping implements driver.Pinger. It always reaches the server.
func (c *Conn) Ping(ctx context.Context) error {
	server, err := c.server(ctx)
	if err != nil {
		return err
	}
	return server.Ping(ctx)
}

// ResetSession implements driver.SessionResetter.
func (c *Conn) ResetSession(ctx context.Context) error {
	l := &c.link
	if l.conn != nil {
		if pg := c.pg(); pg.IsClosed() || pg.TxStatus() != txIdle {
			return driver.ErrBadConn
		}
		l.unchecked, l.reliedOn = true, false
		l.raw.disarm()
	}
	if c.connector.config.ResetSession == nil {
		return nil
	}
	// The user's hook may make this another tenant's session, so it cannot wait.
	l.unchecked = false
	server, err := c.server(ctx)
	if err != nil {
		return driver.ErrBadConn
	}
	c.session.Obscure()
	return server.ResetSession(ctx)
}

// refreshSession reads back what is not known of the session, and reports
// whether that worked.
func (c *Conn) refreshSession(ctx context.Context, call *call) bool {
	limit := call.policy.core.HardTimeout
	if limit == 0 && c.link.unchecked && !c.link.reliedOn {
		limit = maxPooledRefresh
	}
	if limit > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	// A connection that is found dead is replaced, and so is its session.
	if _, err := c.server(ctx); err != nil || !c.session.Stale() {
		return !c.session.Stale()
	}
	return c.session.Refresh(ctx, c.pg(), &c.connector.config.ConnConfig.Config) == nil
}

// maxPooledRefresh keeps a silent server from holding up a hit on a connection
// that is fresh from the pool. Any other would do for its caller.
const maxPooledRefresh = time.Second

// Close implements driver.Conn.
func (c *Conn) Close() (err error) {
	c.setWriting(false)
	if c.link.conn != nil {
		c.link.raw.disarm()
		err = c.link.conn.Close()
	}
	if after := c.afterClose; after != nil {
		c.afterClose = nil
		err = errors.Join(err, after())
	}
	return err
}
