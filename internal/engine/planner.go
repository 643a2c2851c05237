package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/logs"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// planner gets plans from the catalog, and sees to it that no statement waits
// long for one. A read of the catalog that is too slow goes on without its
// caller, so that a later statement has the plan. It is safe for concurrent use.
type planner struct {
	engine  *Engine
	catalog *catalog.Catalog

	slowAt      atomic.Pointer[time.Time] // when a read last outlasted catalogTimeout
	unreachedAt atomic.Pointer[time.Time] // when PostgreSQL last could not be asked about an answer from Redis
	retrying    atomic.Bool               // a spare is reading what a precious connection had no time for
	generation  atomic.Pointer[string]    // of Redis, when a load last saw it
}

const (
	// catalogTimeout is the longest that a statement waits for the catalog.
	catalogTimeout = 2 * time.Second
	// After such a wait, statements do not wait at all for this long.
	catalogPause = 2 * time.Second
)

var (
	errSlowCatalog = errors.New("the catalog has not been read in time")
	errLeftRunning = fmt.Errorf("%w, and the read goes on", errSlowCatalog)
)

func newPlanner(e *Engine) *planner {
	return &planner{engine: e, catalog: catalog.New(e.config.CatalogTTL, e.Invalidator.reshaped)}
}

func recently(at *atomic.Pointer[time.Time]) bool {
	then := at.Load()
	return then != nil && time.Since(*then) < catalogPause
}

// planOn returns a plan, for which it may read the catalog on a held link. It
// waits until ctx ends or patience, if positive, has passed. With errLeftRunning
// the hold is no longer its caller's, and is released when the read has ended.
func (p *planner) planOn(ctx context.Context, h *hold, st *statement.Statement, path session.Path, patience time.Duration) (*catalog.Plan, error) {
	if plan := p.catalog.Known(st, path); plan != nil {
		return plan, nil
	} else if patience > 0 && recently(&p.slowAt) {
		return nil, errSlowCatalog
	}
	from := catalog.Reader{Conn: h.link.pg}
	if h.keep && patience > 0 { // its next statement would have to wait
		from.Limit = patience
	}
	h.standAlone()
	var plan *catalog.Plan
	var err error
	read := func() {
		defer time.AfterFunc(p.engine.config.LoadTimeout, h.cancel).Stop()
		if plan, err = p.catalog.Plan(h.ctx, from, st, path); from.Limit > 0 && pool.SQLState(err) == queryCanceled {
			err = errSlowCatalog
			p.retryAside(ctx, st, path)
		} else if pool.Refused(err) {
			p.logFailure(err)
		}
	}
	inTime := within(ctx, cmp.Or(patience, math.MaxInt64), read, h.release)
	if (!inTime || errors.Is(err, errSlowCatalog)) && patience >= catalogTimeout && ctx.Err() == nil {
		p.slowAt.Store(new(time.Now()))
		p.logFailure(context.DeadlineExceeded)
	}
	if !inTime {
		return nil, errLeftRunning
	} else if !h.keep {
		h.follow(ctx)
	}
	return plan, err
}

// learn returns a plan for a statement of a Conn's own, or nil. It goes on if
// the caller has left, as a write that has committed must.
func (p *planner) learn(ctx context.Context, s *seat, st *statement.Statement, path session.Path, patience time.Duration) *catalog.Plan {
	if plan := p.catalog.Known(st, path); plan != nil || recently(&p.slowAt) {
		return plan
	}
	defer s.sync()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*catalogTimeout)
	defer cancel()
	h, err := s.offer().take(ctx, callerLeaves)
	if err != nil {
		return nil
	}
	plan, err := p.planOn(ctx, h, st, path, patience)
	if !errors.Is(err, errLeftRunning) {
		h.release()
	}
	return plan
}

// learnOn is learn for a link that is not yet in a seat, and cannot be left behind.
func (p *planner) learnOn(ctx context.Context, l *link, st *statement.Statement, path session.Path) *catalog.Plan {
	if plan := p.catalog.Known(st, path); plan != nil || recently(&p.slowAt) || l.pg.IsClosed() {
		return plan
	}
	plan, err := p.catalog.Plan(ctx, catalog.Reader{Conn: l.pg, Limit: share(ctx, catalogTimeout)}, st, path)
	if pool.SQLState(err) == queryCanceled {
		p.slowAt.Store(new(time.Now()))
		p.retryAside(ctx, st, path)
	}
	return plan
}

// consult tries to make the plan of st known, under the session of s or of the
// link that it dials for that.
func (p *planner) consult(ctx context.Context, s *seat, st *statement.Statement, patience time.Duration) {
	if recently(&p.unreachedAt) {
		return
	}
	defer s.sync()
	offer, path := s.offer(), s.session().Path()
	unreached := func() { p.unreachedAt.Store(new(time.Now())) }
	inTime := within(ctx, patience, func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), p.engine.config.LoadTimeout)
		defer cancel()
		h, err := offer.take(ctx, callerLeaves)
		if err == nil {
			if h.other {
				path = h.link.session.Path()
			}
			if _, err = p.planOn(ctx, h, st, path, catalogTimeout); !errors.Is(err, errLeftRunning) {
				h.release()
			}
		}
		if err != nil && !errors.Is(err, errWithdrawn) {
			unreached()
		}
	}, func() {})
	if !inTime && patience >= maxExamination {
		unreached()
	}
}

// aside returns a plan for a caller that has no connection. A nil path stands
// for that of a new connection.
func (p *planner) aside(ctx context.Context, st *statement.Statement, path *session.Path) (*catalog.Plan, error) {
	if path != nil {
		if plan := p.catalog.Known(st, *path); plan != nil {
			return plan, nil
		}
	}
	for again := true; ; again = false {
		h, err := p.engine.dialer.spare(ctx, 0, func(*link) bool { return true })
		if err != nil {
			return nil, err
		}
		under := h.link.session.Path()
		if path != nil {
			under = *path
		}
		plan, err := p.catalog.Plan(h.ctx, catalog.Reader{Conn: h.link.pg}, st, under)
		again = again && !h.dialed && h.link.pg.IsClosed() && h.ctx.Err() == nil
		if h.release(); !again {
			return plan, err
		}
		p.engine.spares.Drop()
	}
}

// asideOrAssume is aside that never fails, and goes on if the caller has left.
func (p *planner) asideOrAssume(ctx context.Context, st *statement.Statement, path *session.Path) *catalog.Plan {
	if recently(&p.slowAt) {
		return p.knownOrAssume(st, *cmp.Or(path, new(session.Path)))
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), catalogTimeout)
	defer cancel()
	plan, err := p.aside(ctx, st, path)
	if err == nil {
		return plan
	} else if ctx.Err() != nil {
		p.slowAt.Store(new(time.Now()))
	}
	p.logFailure(err)
	return catalog.Assume(&st.Refs)
}

func (p *planner) knownOrAssume(st *statement.Statement, path session.Path) *catalog.Plan {
	if plan := p.catalog.Known(st, path); plan != nil {
		return plan
	}
	return catalog.Assume(&st.Refs)
}

func (p *planner) retryAside(ctx context.Context, st *statement.Statement, path session.Path) {
	if !p.retrying.CompareAndSwap(false, true) {
		return
	}
	go func() {
		defer p.retrying.Store(false)
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), p.engine.config.LoadTimeout)
		defer cancel()
		_, _ = p.aside(ctx, st, &path) // the next statement tries again
	}()
}

// noteGeneration forgets the catalog if another node has invalidated
// everything, even if its message is still on the way.
func (p *planner) noteGeneration(generation string) {
	if last := p.generation.Load(); generation == "" || last != nil && *last == generation {
		return
	} else if last != nil {
		p.catalog.Reset()
	}
	p.generation.Store(new(generation))
}

func (p *planner) logFailure(err error) {
	p.engine.log.Log(p.engine.config.LogLevels.Background,
		"cachedpgx: the catalog cannot be read; reads bypass the cache and writes invalidate everything", logs.Err(&loadError{err: err}))
}
