package engine

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/argtext"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/tags"
	"github.com/cachedpgx/cachedpgx/keying"
)

// reading is a read on its way through the cache.
type reading struct {
	conn  *Conn
	call  *Call
	view  view
	tags  []string // the user's
	batch *batch   // of which it is part, or nil
	held  answer   // what would have been a hit, in shadow mode

	// The outcome. To return these through each call would cost a hit a tenth of its time.
	given  *Answer
	status Status

	// What earlier tries have shown.
	began    time.Time // the first wait under a hard timeout
	setbacks int       // failures of other callers' loads
	reload   bool      // the shared copy does not hold for this node
	doubted  bool      // the catalog has been read again for it
	linkless bool      // its caller had no connection, and so relies on none
}

// errAgain tells a reading to start over, with what it has learned.
var errAgain = errors.New("try again")

// maxTries is more than any honest course of events needs.
const maxTries = 6

// answer fills in given, or leaves in status the reason why it must run directly after all.
func (r *reading) answer(ctx context.Context) error {
	call := r.call
	r.conn.engine.queries.identify(call.query)
	r.tags = call.policy.tags
	if hint := call.query.hint; hint != nil && len(hint.Tags) > 0 {
		expanded, ok, err := call.expand(hint.Tags)
		if err != nil {
			return err
		} else if !ok {
			return r.bypass(BypassArguments)
		}
		r.tags = append(tags.User(expanded), r.tags...)
	}
	r.linkless = r.conn.seat.link == nil && !r.conn.seat.lent
	if err := r.conn.seat.prepareForReads(ctx); err != nil {
		return err
	}
	for range maxTries {
		if err := r.try(ctx); err == nil {
			return nil
		} else if r.status = (Status{}); err != errAgain { //nolint:errorlint // it is never wrapped
			return err
		}
	}
	return r.bypass(BypassSession)
}

func (r *reading) bypass(reason Reason) error {
	r.status = Status{Bypass: reason}
	return nil
}

func (r *reading) try(ctx context.Context) error {
	if r.batch != nil && r.batch.direct != NotBypassed {
		return r.bypass(r.batch.direct)
	} else if reason := r.look(ctx); reason != NotBypassed {
		return r.bypass(reason)
	}
	key, err := r.key(r.call.params)
	if err != nil {
		return r.bypass(BypassArguments)
	}
	if r.call.shadow {
		return r.tryInShadow(ctx, key)
	} else if !r.reload {
		if a, age, ok := r.conn.engine.results.Peek(key, &r.call.policy.core); ok {
			r.status.Hit, r.status.Level, r.status.Age = true, 1, age
			return r.serve(ctx, a)
		}
	}
	return r.fetch(ctx)
}

// look brings the view up to date, and returns what in the state of the
// connection rules the cache out.
func (r *reading) look(ctx context.Context) Reason {
	c, call, v := r.conn, r.call, &r.view
	c.seat.sync()
	if c.seat.status() != pool.Idle && (!call.policy.tx || !c.tx.seesWhatOthersSee(ctx, c)) {
		return BypassTransaction
	}
	v.reach = call.query.reach.Load()
	reason := v.look(c.seat.session(), call.query, call.policy.explicit)
	if v.scope == nil && c.seat.link != nil {
		r.refreshSession(ctx)
		reason = v.look(c.seat.session(), call.query, call.policy.explicit)
	}
	if v.origin, v.originKey = c.seat.origin(); c.seat.link != nil && v.origin.blind {
		return BypassCatalog
	}
	return reason
}

// maxRefresh keeps a silent server from holding up a hit on a connection that is
// expendable. Any other would do for its caller.
const maxRefresh = time.Second

// refreshSession reads back what is not known of the session, if it can.
func (r *reading) refreshSession(ctx context.Context) {
	seat, p := &r.conn.seat, r.call.policy
	limited := ctx
	if seat.expendable() {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, maxRefresh)
		defer cancel()
	}
	// A connection that is found dead is replaced, and so is its session.
	l, err := seat.use(limited)
	if err == nil && (l.session.Stale(!p.explicit) || l.session.Scope(r.view.reach) == nil) {
		_ = l.session.Refresh(limited, l.pg, r.view.reach, !p.explicit) // the session stays stale
		seat.dropIfDead()
	}
}

// key covers all that the result depends on, and all that decides how its
// entry is invalidated.
func (r *reading) key(args argtext.Args) ([]byte, error) {
	var room [12]string
	scope, call := room[:0], r.call
	if r.view.originKey != "" {
		scope = append(scope, "origin", r.view.originKey)
	}
	if digest := r.view.scope.Digest; digest != "" {
		scope = append(scope, "session", digest)
	}
	usual := r.conn.engine.config.Config.DefaultQueryExecMode
	if mode := call.loadMode(usual); mode != usual {
		scope = append(scope, mode.String())
	}
	if call.Raw {
		scope = append(scope, "raw")
	}
	if !call.policy.track {
		scope = append(scope, "untracked")
	}
	return r.conn.keys.Key(&call.query.digest, append(scope, r.tags...), args)
}

// fetch is try where memory has nothing fresh, or a refresh is due.
func (r *reading) fetch(ctx context.Context) error {
	e, seat := r.conn.engine, &r.conn.seat
	args, err := keying.Snapshot(r.call.params)
	if err != nil {
		return r.bypass(BypassArguments)
	}
	key, err := r.key(args)
	if err != nil {
		return r.bypass(BypassArguments)
	} else if e.oversized.has(key) {
		return r.bypass(BypassTooLarge)
	}
	l := newLoad(ctx, r, string(key), args)
	o := &l.options
	r.setOptions(ctx, l)
	if r.view.planned() {
		if plan := e.planner.catalog.Known(l.query.Statement, r.view.scope.Path); plan != nil {
			if failure := l.follow(plan); failure != nil {
				return r.failed(l, failure)
			}
			// With the tags known beforehand, one visit to Redis checks them all.
			// Otherwise a query that is sent at once need not wait for them.
			if l.usesRedis() || seat.link == nil || seat.lent || r.batch != nil {
				l.declare()
			}
		}
	}
	// A probe must fail with its server, and cannot yet be told from a call of a function.
	o.UseDefault = o.UseDefault && (r.call.policy.explicit || l.plan != nil || len(l.query.Reads) > 0)

	waiting := ctx
	if r.batch.takes(l) {
		l.batch, waiting = r.batch, context.WithoutCancel(ctx) // so that the load runs on this goroutine
	} else {
		l.lend(ctx, seat)
	}
	a, info, err := e.results.GetOrLoad(waiting, l.key, l.methods.run, o)
	_, timedOut := errors.AsType[*cache.TimeoutError](cmp.Or(err, info.Cause))
	switch rest := l.leave(ctx, seat, timedOut); {
	case rest != nil:
		*r.given, r.status.Bypass = rest.answer(), BypassTooLarge
		return nil
	case err == nil:
	case r.leaveFormerServer(ctx, err):
		return errAgain
	case timedOut && r.call.policy.core.HardTimeout > 0: // of which this try may have had only the rest
		return &cache.TimeoutError{After: r.call.policy.core.HardTimeout}
	default:
		return r.failed(l, err)
	}
	// A stale answer may have left the load running, and a hit in memory may have started it.
	if !info.Stale && info.Source != cache.FromL1 && r.batch == nil {
		l.recycle(r.conn)
	}
	r.status = statusOf(info)
	return r.serve(ctx, a)
}

// leaveFormerServer lets go of a connection that reaches a former primary and
// gives no answer. Its keys have no fail-safes, and those of a new one do.
func (r *reading) leaveFormerServer(ctx context.Context, err error) bool {
	seat := &r.conn.seat
	if r.call.policy.core.FailSafe <= 0 || r.call.shadow || r.batch != nil || ctx.Err() != nil || pool.Refused(err) || errors.Is(err, cache.ErrPostponed) ||
		seat.link == nil || !seat.fresh && !r.linkless || seat.precious() || seat.dialer.origins.isHome(r.view.origin) {
		return false
	}
	_ = seat.close() // nothing depends on it
	return true
}

// How long a read waits for another's load before it starts its own. That load
// may be queued behind a lock which in turn waits for this session, and
// PostgreSQL cannot see such a deadlock. Nor would it apply this session's timeouts.
// In a front end's pool, it may be waiting for the very connection that this read holds.
const (
	maxWaitWithLocks   = time.Second
	maxWaitWithTimeout = 50 * time.Millisecond
)

func (r *reading) setOptions(ctx context.Context, l *load) {
	o := &l.options
	*o = r.call.policy.core
	o.Tags, o.SoftTimeout = r.tags, r.call.policy.softTimeout(ctx)
	if o.HardTimeout > 0 && r.began.IsZero() {
		r.began = time.Now()
	} else if o.HardTimeout > 0 { // it covers all tries
		o.HardTimeout = max(o.HardTimeout-time.Since(r.began), 1)
	}
	waitAtMost := func(limit time.Duration) {
		if o.LockTimeout == 0 || o.LockTimeout > limit {
			o.LockTimeout = limit
		}
	}
	switch {
	case r.setbacks > 1, r.batch != nil && len(r.batch.misses) > 0: // the other load may be one that waits for this batch
		waitAtMost(time.Nanosecond)
	case r.view.scope.Impatient, r.conn.seat.holdsUpLoads():
		waitAtMost(maxWaitWithTimeout)
	case l.holdsLocks:
		waitAtMost(maxWaitWithLocks)
	}
	if r.reload && !o.Refresh {
		o.Refresh, o.Notify = true, cache.NotifyOff
	} else if peers := r.conn.engine.peers; peers != nil {
		peers.economize(o, r.call)
	}
	if r.call.shadow {
		forShadow(o)
	}
}

func (r *reading) failed(mine *load, err error) error {
	failure, _ := errors.AsType[*loadError](err)
	switch {
	case errors.Is(err, cache.ErrClosed):
		return r.bypass(BypassOff)
	case failure == nil:
	case failure.retry:
		return errAgain
	case failure.load != mine && (failure.personal || r.conn.seat.link != nil && isConnectError(err)):
		r.setbacks++
		return errAgain
	case failure.bypass != NotBypassed && failure.load == mine && failure.rows != nil:
		r.conn.engine.notices.bypassed(r.call.query, failure.bypass)
		r.given.Result, r.status.Bypass = failure.rows, failure.bypass
		return nil
	case failure.bypass != NotBypassed:
		return r.bypass(failure.bypass)
	case failure.rows != nil && (failure.rows.Len() > 0 || r.call.Raw):
		*r.given = Answer{Result: failure.rows, Tail: result.Failed{Err: callersError(err)}}
		return nil
	}
	return r.conn.seat.retryElsewhere(callersError(err))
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

// serve gives the call an answer, which may have been loaded for a caller with
// fewer scruples, or with less knowledge of what the read depends on.
func (r *reading) serve(ctx context.Context, a answer) error {
	if reason := a.traits().ruledOut(r.view.forbidden); reason != NotBypassed {
		return r.bypass(reason)
	}
	held := a
	if a.proviso != nil {
		if err := r.checkProviso(ctx, &a); err != nil {
			return err
		}
	}
	if auditor := r.conn.engine.auditor; auditor.share > 0 && r.status.Hit && !r.status.Stale {
		auditor.sample(ctx, r, held)
	}
	r.status.ByKey, r.status.Basis = a.traits()&byKey != 0, a.traits().basis()
	r.conn.seat.fresh = r.conn.seat.fresh && r.view.scope.Digest == "" // or else the caller has seen its session
	r.given.Result = a.Result
	return nil
}

func (r *reading) checkProviso(ctx context.Context, a *answer) error {
	if claim := a.proviso.claim; claim != nil {
		if accepted := claim.accepted.Load(); accepted != nil {
			*a = *accepted
		} else if err := r.examine(ctx, a, r.status.Stale); err != nil {
			return err
		}
	}
	if p := a.proviso; p != nil && p.reach != nil && !r.view.covers(p.reach) {
		r.call.query.widen(p.reach)
		return errAgain
	}
	return nil
}
