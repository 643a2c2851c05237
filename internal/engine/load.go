package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/argtext"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// load fetches one result for the cache. It runs on its caller's connection
// where it can, and may outlive that caller.
type load struct {
	engine *Engine
	query  *query
	policy *policy
	view   view
	key    string
	tags   []string // the user's
	sql    string
	args   argtext.Args
	mode   pgx.QueryExecMode
	raw    bool
	batch  *batch // that sends its query, if one does

	// The caller's connection as the load began.
	offer      offer // its seat is nil if the connection is busy
	inTx       bool
	holdsLocks bool
	retuned    bool
	company    company
	patience   time.Duration // for the catalog

	// What follows from the plan.
	plan     *catalog.Plan
	traits   traits
	depends  depends
	likely   *result.Result // the previous result, if that can be kept should the rows be the same
	declared bool           // depends is set, and the cache knows its tags

	options cache.Options
	entry   *cache.Load[answer] // once it runs
	methods loadMethods

	mu   sync.Mutex
	left bool    // the caller has
	rest *stream // of a result that is too large, for the caller to go on with
}

// loadMethods are a load's methods as values, which cost an allocation each.
type loadMethods struct {
	run     cache.Loader[answer]
	declare func()
}

// newLoad uses the connection's last load again, if nothing else has that.
func newLoad(ctx context.Context, r *reading, key string, args argtext.Args) *load {
	c, call := r.conn, r.call
	l := c.unusedLoad
	if c.unusedLoad = nil; l == nil {
		l = new(load)
		l.methods = loadMethods{l.run, l.declare}
	}
	l.engine, l.query, l.policy, l.view, l.key, l.tags = c.engine, call.query, call.policy, r.view, key, r.tags
	l.sql, l.args, l.raw, l.mode = call.SQL, args, call.Raw, call.loadMode(c.engine.config.Config.DefaultQueryExecMode)
	s, inTx := c.seat.session(), c.seat.status() != pool.Idle
	l.inTx, l.holdsLocks, l.retuned = inTx, inTx || s.Locked(), s.Retuned()
	l.patience = share(ctx, catalogTimeout)
	return l
}

// recycle keeps a load for the connection's next miss. It must have succeeded, or never run.
func (l *load) recycle(c *Conn) {
	*l = load{methods: l.methods}
	c.unusedLoad = l
}

// lend offers the load its caller's connection.
func (l *load) lend(ctx context.Context, s *seat) {
	if s.busy() {
		return
	}
	l.offer = s.offer()
	switch o := &l.options; {
	case o.SoftTimeout > 0 || o.HardTimeout > 0:
	case ctx.Done() == nil:
		l.company = callerStays
	// To switch goroutines would add a third to a quick load. Behind a pooler, a load may have to clean up after its caller has left.
	case l.plan != nil && l.query.tally.quick() && !l.usesRedis() && !l.offer.precious && !l.view.origin.pooled:
		l.company, o.Inline = callerTakesIt, true
	}
}

func (l *load) usesRedis() bool { return l.engine.peers != nil && l.options.L2 != cache.Skip }

// leave records that the caller has stopped waiting, for lack of time or not.
// It returns the rest of a result that was too large to store.
func (l *load) leave(ctx context.Context, s *seat, timedOut bool) *stream {
	l.mu.Lock()
	rest := l.rest
	l.left = true
	l.mu.Unlock()
	switch {
	case rest != nil:
		s.takeBack(rest.hold, true)
		rest.hold.follow(ctx)
	case ctx.Err() != nil && l.offer.precious:
		s.abort(ctx)
	case ctx.Err() != nil || timedOut:
		return nil // the load may have yet to take up the offer
	}
	s.sync()
	return rest
}

func (l *load) fail(err error) *loadError { return &loadError{err: err, load: l} }

func (l *load) retry(cause error) *loadError { return &loadError{err: cause, load: l, retry: true} }

func (l *load) bypass(reason Reason) *loadError {
	return &loadError{err: errors.New(ReasonTexts[reason].Explanation), load: l, bypass: reason}
}

// follow takes on a plan, and fails if something in it stands in the way.
func (l *load) follow(plan *catalog.Plan) *loadError {
	if plan.Flags&statement.Effects != 0 || !plan.Harmless() {
		return l.bypass(BypassEffects)
	}
	if plan != l.plan {
		l.plan, l.traits, l.declared = plan, traitsOf(plan, l.args), false
	}
	if reason := l.traits.ruledOut(l.view.forbidden); reason != NotBypassed {
		return l.bypass(reason)
	}
	if l.query.widen(plan.Reach); !l.view.covers(plan.Reach) {
		return l.retry(errAgain)
	}
	return nil
}

// expect is follow for a load that has begun.
func (l *load) expect(plan *catalog.Plan) *loadError {
	expected := l.plan == plan
	if failure := l.follow(plan); failure != nil {
		return failure
	} else if !expected {
		l.declare()
	}
	if l.engine.watcher != nil && l.policy.track {
		l.engine.watcher.reportUnwatched(plan)
	}
	return nil
}

// run is the cache.Loader.
func (l *load) run(ctx context.Context, entry *cache.Load[answer]) (answer, error) {
	l.entry = entry
	stats, started := l.query.tally, sinceStart()
	done := func(error) {}
	if trace := l.engine.config.TraceLoad; trace != nil {
		ctx, done = trace(ctx, stats.sql)
	}
	r, failure := l.obtain(ctx)
	if failure != nil && l.plan != nil {
		l.declare() // so that no caller who has written since gets this failure
	}
	if failure == nil || !failure.Is(cache.ErrPostponed) {
		l.count(entry.Reason(), sinceStart()-started)
	}
	switch {
	case failure == nil && r == l.likely:
		done(nil)
		entry.Options.Tags = nil // those of the previous result hold
		return answer{}, cache.ErrNotModified
	case failure == nil:
		done(nil)
		return answerOf(r, l.plan.Reach), nil
	case failure.retry || failure.bypass != NotBypassed:
		done(nil)
	default:
		done(failure.discreet())
	}
	if pool.SQLState(failure) == insufficientPrivilege && failure.bypass == NotBypassed && !failSafeOn(l.engine.config.FailSafeOn, failure) {
		// A later outage must not bring back what may no longer be read.
		_ = l.engine.results.Remove(ctx, l.key, &entry.Options) // queued if it fails
	}
	return answer{}, failure
}

func (l *load) count(reason cache.LoadReason, took time.Duration) {
	t := l.query.tally
	t.countLoad(took)
	if l.policy.explicit {
		t.hinted.Store(true)
	}
	switch reason {
	case cache.LoadMissing:
		t.firstLoads.Add(1)
	case cache.LoadInvalidated:
		t.outdated(l.engine.blame.culprit(&l.depends.read.Before, l.tags))
	case cache.LoadExpired, cache.LoadEager:
	}
}

// obtain finds a connection and runs the read on it.
func (l *load) obtain(ctx context.Context) (*result.Result, *loadError) {
	if l.batch != nil {
		return l.batch.supply(l)
	}
	o, reason := &l.entry.Options, l.entry.Reason()
	standsIn := o.FailSafe > 0 && (reason != cache.LoadMissing || o.UseDefault)
	mayTimeOut := o.HardTimeout > 0 || o.SoftTimeout > 0 && standsIn && reason == cache.LoadExpired
	if mayTimeOut || reason == cache.LoadEager {
		l.patience = 0 // the caller's own timeouts apply
	}
	if reason == cache.LoadEager || l.offer.seat == nil {
		return l.onSpare(ctx, false)
	}
	// A precious connection should neither be held up by a load that its caller
	// has left, nor have its transaction aborted by an error that fail-safe hides.
	if l.offer.precious && (mayTimeOut || l.inTx && standsIn) {
		if r, failure := l.onSpare(ctx, true); failure == nil || !failure.personal || ctx.Err() != nil {
			return r, failure
		}
	}
	for again := true; ; again = false {
		h, err := l.offer.take(ctx, l.company)
		if errors.Is(err, errWithdrawn) {
			return l.onSpare(ctx, false)
		} else if err != nil {
			return nil, l.lost(ctx, nil, err)
		}
		// pgx pings only connections that have been idle for long. A read can be repeated.
		again = again && !h.keep && !h.dialed
		r, failure := l.on(ctx, h)
		if failure == nil || !again || !failure.personal || failure.retry || !isDead(failure) || ctx.Err() != nil {
			return r, failure
		}
	}
}

// onSpare runs the read on a spare connection. Its failure is personal if the
// caller's own connection might do better, which hasOwn says is at hand.
func (l *load) onSpare(ctx context.Context, hasOwn bool) (*result.Result, *loadError) {
	d := l.engine.dialer
	var patience time.Duration
	if pooled, hard := d.pooled.Load(), l.entry.Options.HardTimeout; pooled && hasOwn && hard > 0 {
		patience = min(d.slow(), max(hard/2, 50*time.Millisecond))
	} else if pooled || hasOwn {
		patience = d.slow()
	}
	for again := true; ; again = false {
		h, err := d.spare(ctx, patience, l.fits)
		if err != nil {
			failure := l.lost(ctx, nil, err)
			failure.personal = hasOwn || failure.personal
			return nil, failure
		}
		again = again && !h.dialed
		r, failure := l.on(ctx, h)
		if failure == nil || !again || !failure.personal || failure.retry || !isDead(failure) || ctx.Err() != nil {
			return r, failure
		}
		l.engine.spares.Drop() // what has happened to one has likely happened to all
	}
}

// fits reports whether an idle spare can be given the caller's session.
func (l *load) fits(spare *link) bool {
	o := spare.origin.Load()
	if !l.view.planned() || o.login != l.view.origin.login || o.server != l.view.origin.server || o.baseline.Digest != l.view.origin.baseline.Digest {
		return false
	}
	settings, _ := l.view.scope.Settings(l.view.reach)
	return !slices.ContainsFunc(spare.customs, func(name string) bool {
		return !slices.ContainsFunc(settings, func(s pool.Setting) bool { return s.Name == name })
	})
}

// lost describes a failure to get a connection or an answer on it.
func (l *load) lost(ctx context.Context, h *hold, err error) *loadError {
	failure := l.fail(err)
	code := pool.SQLState(err)
	switch {
	case ctx.Err() != nil:
		failure.err = ctx.Err() // and not the server's word that it has cancelled
	case errors.Is(err, pool.ErrNoRoom), h != nil && h.ctx.Err() != nil, errors.Is(err, context.Canceled):
		failure.retry, failure.personal = true, true
	case isConnectError(err):
	case code == queryCanceled || code == lockNotAvailable:
		failure.personal = l.view.scope.Impatient || h != nil && h.spare && l.holdsLocks && code == lockNotAvailable
	default:
		failure.personal = h == nil || h.link.pg.IsClosed()
	}
	return failure
}

// isDead reports whether a failure has ended its connection.
func isDead(failure *loadError) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](failure.err)
	return !ok || pgErr.SeverityUnlocalized == "FATAL" || pgErr.Severity == "FATAL"
}

// on runs the read on a link, and lets go of that.
func (l *load) on(ctx context.Context, h *hold) (*result.Result, *loadError) {
	held := true
	defer func() {
		if held {
			h.release()
		}
	}()
	if failure := l.admit(h); failure != nil {
		return nil, failure
	}
	// The plan is asked for again now that the versions are noted: a change of
	// the schema has then either been seen or will invalidate this result.
	planner := l.engine.planner
	planner.noteGeneration(l.entry.Generation())
	for again := !l.inTx || h.spare; ; again = false {
		plan, err := planner.planOn(ctx, h, l.query.Statement, l.view.scope.Path, l.patience)
		if held = !errors.Is(err, errLeftRunning); errors.Is(err, errSlowCatalog) || pool.Refused(err) {
			return nil, l.bypass(BypassCatalog)
		} else if err != nil {
			return nil, l.lost(ctx, h, err)
		}
		if failure := l.expect(plan); failure != nil {
			return nil, failure
		}
		x := execution{load: l, hold: h}
		r, failure := x.run(ctx)
		if held = !x.streaming; failure == nil {
			return r, nil
		} else if !again || !outdatedStatement(failure.err) || h.link.pg.IsClosed() {
			return nil, failure
		}
		if pgErr, _ := errors.AsType[*pgconn.PgError](failure.err); pgErr.Routine == "RevalidateCachedQuery" && l.view.scope.Digest == "" {
			planner.catalog.Doubt() // another program has changed a table
		}
	}
}

// outdatedStatement reports whether pgx may have run a statement as it was
// before a change of the schema. It has forgotten that statement by now.
func outdatedStatement(err error) bool {
	code := pool.SQLState(err)
	// The others are what pgx meets when it describes a statement only once.
	return code == "0A000" || code == "08P01" || code == "26000"
}

// admit checks that a link gives what the load's key stands for. The key of a
// caller that had no link was made on an assumption.
func (l *load) admit(h *hold) *loadError {
	o := h.link.origin.Load()
	if o.blind {
		return l.bypass(BypassCatalog)
	}
	same := l.engine.dialer.origins.key(o.login, o) == l.view.originKey
	if same && (h.other || h.spare) {
		own := view{origin: o, originKey: l.view.originKey, reach: l.view.reach}
		same = own.look(h.link.session, l.query, l.policy.explicit) == NotBypassed
		switch {
		case !same:
		case h.spare && l.view.planned():
			l.view.forbidden |= own.forbidden
		case own.scope.Digest == l.view.scope.Digest:
			l.view, l.inTx, l.retuned = own, false, false
		default:
			same = false
		}
	}
	if !same {
		failure := l.retry(errAgain)
		failure.personal = true
		return failure
	}
	return nil
}

// handOver gives the caller the rest of a result, unless it has left.
func (l *load) handOver(rest *stream) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.left {
		l.rest = rest
		rest.hold.detach()
	}
	return !l.left
}

// capLifetime is for the answers of a replica, which may not yet have replayed
// a write whose invalidation has come and gone.
func capLifetime(o *cache.Options, limit time.Duration) {
	o.TTL = min(cmp.Or(o.TTL, cache.DefaultTTL), limit)
	o.Jitter = min(o.Jitter, limit-o.TTL)
	o.L2TTL, o.EmptyTTL = min(o.L2TTL, limit-o.Jitter), min(o.EmptyTTL, limit-o.Jitter)
}
