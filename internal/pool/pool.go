// Package pool holds the connections that the cache opens for itself: to load
// results and to read the catalog. They are never a caller's, because
// database/sql hands that one on as soon as its caller leaves.
package pool

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/cachedpgx/cachedpgx/internal/session"
)

// Source says how to open a connection.
type Source struct {
	Config        *pgx.ConnConfig
	BeforeConnect func(context.Context, *pgx.ConnConfig) error
	AfterConnect  func(context.Context, *pgx.Conn) error
}

// Connect opens a connection outside any pool.
func (s Source) Connect(ctx context.Context) (*pgx.Conn, error) {
	config := s.Config.Copy()
	if s.BeforeConnect != nil {
		if err := s.BeforeConnect(ctx, config); err != nil {
			return nil, err
		}
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if err == nil && s.AfterConnect != nil {
		if err = s.AfterConnect(ctx, conn); err != nil {
			return nil, errors.Join(err, conn.Close(ctx))
		}
	}
	return conn, err
}

// Tracked returns a source whose connections are part of sockets.
func (s Source) Tracked(sockets *Sockets) Source {
	before := s.BeforeConnect
	s.BeforeConnect = func(ctx context.Context, config *pgx.ConnConfig) error {
		if before != nil {
			if err := before(ctx, config); err != nil {
				return err
			}
		}
		sockets.track(&config.Config)
		return nil
	}
	return s
}

// Pool is a bounded set of connections that are opened when needed. It is safe
// for concurrent use.
type Pool struct {
	pool    *pgxpool.Pool
	sockets *Sockets
}

const (
	idleTime = 5 * time.Minute
	// A dial goes on after the load that asked for it has left, and takes up a place.
	dialTimeout = 10 * time.Second
	// A query that is no longer wanted gets this long to end by itself.
	cancelDelay = 100 * time.Millisecond

	// GiveUpDelay is how long a server that does not cancel keeps its connection.
	GiveUpDelay = 2 * time.Second
)

// New returns a pool of at most size connections.
func New(source Source, size int) (*Pool, error) {
	config, err := pgxpool.ParseConfig("host=unused sslmode=disable") // the only way to get a valid Config
	if err != nil {
		return nil, fmt.Errorf("setting up a pool: %w", err)
	}
	p := &Pool{sockets: NewSockets()}
	config.ConnConfig = source.Config.Copy()
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = dialTimeout
	}
	// By default pgx closes a connection to cancel its query. Under timeouts, a
	// slow server would then be kept slow by having to open new ones.
	config.ConnConfig.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.CancelRequestContextWatcherHandler{Conn: conn, CancelRequestDelay: cancelDelay, DeadlineDelay: GiveUpDelay}
	}
	config.BeforeConnect, config.AfterConnect = source.Tracked(p.sockets).BeforeConnect, source.AfterConnect
	config.MaxConns = int32(min(size, 1<<20))
	config.MaxConnIdleTime, config.MaxConnLifetimeJitter = idleTime, idleTime
	// Use retries on a dead connection, which costs less than pinging every live one.
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	if p.pool, err = pgxpool.NewWithConfig(context.Background(), config); err != nil {
		return nil, fmt.Errorf("setting up a pool: %w", err)
	}
	return p, nil
}

// ErrSpoiled is returned to Use to ask for another connection.
var ErrSpoiled = errors.New("the connection is of no use for this")

// Use calls work with a connection. If that turns out to be dead, or to hold an
// outdated plan, work is called once more, so it must be safe to repeat.
func (p *Pool) Use(ctx context.Context, work func(*pgx.Conn) error) error {
	for retried := false; ; {
		conn, err := p.pool.Acquire(ctx)
		if err != nil {
			return err
		}
		dead, err := p.lend(ctx, conn, work)
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err() // and not the server's word that it has cancelled
		case errors.Is(err, ErrSpoiled):
			continue
		case retried || !dead:
			return err
		}
		// What has happened to one connection has likely happened to all.
		p.Reset()
		retried = true
	}
}

// ErrAbandoned is returned to Use by work that has left a query unfinished.
var ErrAbandoned = errors.New("the query was abandoned")

func (p *Pool) lend(ctx context.Context, conn *pgxpool.Conn, work func(*pgx.Conn) error) (dead bool, err error) {
	defer func() {
		pg := conn.Conn().PgConn()
		if errors.Is(err, ErrSpoiled) && !pg.IsClosed() {
			_ = pg.Close(ctx) // it is being thrown away
		}
		if pg.IsClosed() {
			// pgx may wait long for a silent server to confirm the end, and the
			// pool would wait with it.
			p.sockets.DropLater(conn.Hijack().PgConn())
			return
		}
		conn.Release()
	}()
	if err = work(conn.Conn()); outdatedPlan(err) && !conn.Conn().IsClosed() {
		err = work(conn.Conn()) // pgx has forgotten the statement
	}
	return conn.Conn().IsClosed() && !errors.Is(err, ErrAbandoned), err
}

func outdatedPlan(err error) bool {
	code := SQLState(err)
	// The others are what pgx meets when it describes a statement only once.
	return code == "0A000" || code == "08P01" || code == "26000"
}

// Reset closes the idle connections, and the others when their work is done.
func (p *Pool) Reset() { p.pool.Reset() }

// Close closes every connection, without waiting long for the server.
func (p *Pool) Close() {
	force := time.AfterFunc(grace, p.sockets.Close)
	defer force.Stop()
	p.pool.Close()
	p.sockets.Close()
}

// SetLocal adds to a batch the statement that applies settings until its
// transaction ends. They then never stay on a connection, not even behind a
// pooler such as PgBouncer.
func SetLocal(batch *pgconn.Batch, settings []session.Setting) {
	if len(settings) == 0 {
		return
	}
	calls, params := make([]string, len(settings)), make([][]byte, 0, 2*len(settings))
	for i, s := range settings {
		calls[i] = fmt.Sprintf("pg_catalog.set_config($%d, $%d, true)", 2*i+1, 2*i+2)
		params = append(params, []byte(s.Name), append([]byte{}, s.Value...))
	}
	batch.ExecParams("SELECT "+strings.Join(calls, ", "), params, nil, nil, nil)
}

// SQLState returns the code of the server's error in err, or "" if there is none.
func SQLState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// Refused reports whether err is the answer of a server that is up and has
// let us in, as opposed to a failure to reach it or its lack of resources.
func Refused(err error) bool {
	if _, connecting := errors.AsType[*pgconn.ConnectError](err); connecting {
		return false
	}
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		return false
	}
	for _, class := range [...]string{"08", "53", "57", "58"} {
		if strings.HasPrefix(pgErr.Code, class) {
			return false
		}
	}
	return true
}
