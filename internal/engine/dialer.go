package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/keying"
)

// dialer opens links. It is safe for concurrent use.
type dialer struct {
	engine  *Engine
	scope   keying.Digest     // of the configuration before BeforeConnect
	unseen  *session.Baseline // to go by until a connection has told its own
	origins origins

	open   atomic.Int32 // links
	took   atomic.Int64 // the time of the last dial
	pooled atomic.Bool  // the last one led to a pooler

	noTransactions atomic.Bool // a pooler has refused BEGIN

	lastLogin atomic.Pointer[string]
	varied    atomic.Bool // BeforeConnect has given more than one login
}

func newDialer(e *Engine) *dialer {
	pg := e.config.Config
	d := &dialer{engine: e, scope: scopeOf(e.config.Scope, pg), unseen: session.NewBaseline(nil, session.Setup{Params: pg.RuntimeParams})}
	d.origins.onMove = e.Invalidator.moved
	return d
}

// login is a configuration that BeforeConnect has had its way with.
type login struct {
	// id is empty unless the hook has changed who connects to what.
	id     string
	config *pgx.ConnConfig // nil if the hook is to be called again
	made   time.Time

	connecting time.Duration // how long it took to connect with it
}

// loginLife is how long the credentials that the hook has given count as good.
const loginLife = 5 * time.Second

func (d *dialer) login(ctx context.Context) (login, error) {
	return d.loginWith(ctx, d.engine.config.Config.Copy())
}

func (d *dialer) loginWith(ctx context.Context, config *pgx.ConnConfig) (login, error) {
	l, hook := login{config: config, made: time.Now()}, d.engine.config.BeforeConnect
	if hook == nil {
		return l, nil
	}
	if err := hook(ctx, config); err != nil {
		// Hits go on while the hook fails, if there is no doubt whose they are.
		if d.varied.Load() {
			return login{id: rand.Text()}, err
		}
		return login{id: *cmp.Or(d.lastLogin.Load(), new(""))}, err
	}
	if scope := scopeOf(d.engine.config.Scope, config); scope != d.scope {
		l.id = string(scope[:])
	}
	if last := d.lastLogin.Swap(new(l.id)); last != nil && *last != l.id {
		d.varied.Store(true)
	}
	return l, nil
}

// dial opens a link, and learns where it leads.
func (d *dialer) dial(ctx context.Context, as login) (_ *link, err error) {
	config, started := &d.engine.config, time.Now()
	if as.config == nil || started.Sub(as.made) > loginLife {
		if as, err = d.login(ctx); err != nil {
			return nil, err
		}
	}
	pg := as.config.Copy()
	tapOf := installTaps(&pg.Config)
	wire, err := config.Connect(ctx, pg)
	if err != nil {
		return nil, err
	}
	l := &link{wire: wire, conn: wire.Conn(), pg: wire.Conn().PgConn(), dialer: d}
	l.tap = tapOf(l.pg)
	d.open.Add(1)
	as.connecting = time.Since(started)
	if err := d.setUp(ctx, l, as); err != nil {
		l.Discard()
		return nil, err
	}
	return l, nil
}

// setUp readies a connection that has just been made.
func (d *dialer) setUp(ctx context.Context, l *link, as login) error {
	started := time.Now()
	if hook := d.engine.config.AfterConnect; hook != nil {
		if err := hook(ctx, l.conn); err != nil {
			return err
		}
		d.engine.Types.Adopt(l.conn.TypeMap())
	}
	err := d.identify(ctx, l, as)
	if err == nil {
		d.took.Store(int64(as.connecting + time.Since(started)))
	}
	return err
}

// identify gives a new link its origin and its session.
func (d *dialer) identify(ctx context.Context, l *link, as login) error {
	o := &origin{login: as.id, baseline: d.unseen, blind: true}
	answers, err := pool.Ask(ctx, l.pg, nil, serverQuestion, session.BaselineQuestion)
	switch {
	case err == nil:
		row := answers[0][0]
		o.server, o.blind = serverOf(row), false
		o.pooled = string(row[backendPID]) != strconv.FormatUint(uint64(l.pg.PID()), 10)
		o.baseline = session.NewBaseline(answers[1], session.Setup{
			Params: as.config.RuntimeParams, Hooked: d.engine.config.AfterConnect != nil, Pooled: o.pooled,
		})
		d.pooled.Store(o.pooled)
	case l.pg.IsClosed():
		return err
	default:
		d.engine.planner.logFailure(err)
	}
	l.origin.Store(o)
	l.session = session.New(o.baseline)
	if l.session.Stale(true) {
		if err := l.session.Refresh(ctx, l.pg, nil, true); l.pg.IsClosed() {
			return err
		}
	}
	d.origins.note(o)
	return nil
}

// slow returns the time after which a dial is taken to wait for room. A pooler
// with no connection left keeps its client waiting; PostgreSQL refuses at once.
func (d *dialer) slow() time.Duration {
	least := 2 * time.Second
	if d.pooled.Load() {
		least = 250 * time.Millisecond
	}
	return max(least, 4*time.Duration(d.took.Load()))
}

// roomDelay covers the time until a server notices that a connection has been
// closed, and until the idle spares of other processes have closed.
const roomDelay = 3 * time.Second

// forCaller opens a connection that pgx would have opened too. The cache's spare
// connections must not be what keeps it from getting one.
func (d *dialer) forCaller(ctx context.Context, open func() (*link, error)) (*link, error) {
	family := d.engine.family
	if family.usesSpares.Load() {
		defer time.AfterFunc(d.slow(), family.giveWay).Stop()
	}
	giveUp := time.Now().Add(roomDelay)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		l, err := open()
		if err == nil || !pool.NoRoom(err) || !family.usesSpares.Load() || time.Now().After(giveUp) {
			return l, err
		}
		family.giveWay()
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, errors.Join(err, ctx.Err())
		}
	}
}

// lease returns a place among the spares for h.
func (d *dialer) lease(fits func(*link) bool, h *hold) (*pool.Lease[*link], error) {
	d.engine.family.usesSpares.Store(true)
	return d.engine.spares.Take(fits, h.cancel)
}

// spare returns a hold on a spare connection that fits, or on a new one. If
// patience is positive, a dial that takes longer counts as having found no room.
func (d *dialer) spare(ctx context.Context, patience time.Duration, fits func(*link) bool) (*hold, error) {
	h := newHold(ctx, callerLeaves)
	h.follow(ctx)
	lease, err := d.lease(fits, h)
	if err != nil {
		h.end()
		return nil, err
	}
	h.lease, h.link, h.spare = lease, lease.Conn, true
	if h.link != nil {
		return h, nil
	}
	dialing := h.ctx
	if patience > 0 {
		var cancel context.CancelFunc
		dialing, cancel = context.WithTimeout(dialing, patience)
		defer cancel()
	}
	if h.link, err = d.dial(dialing, login{}); err == nil {
		h.dialed = true
		return h, nil
	}
	if ctx.Err() == nil && (pool.NoRoom(err) || dialing.Err() != nil) {
		d.engine.spares.HoldOff()
		err = pool.ErrNoRoom
	}
	h.release()
	return nil, err
}
