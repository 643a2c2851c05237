package engine

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// Outcome is what a statement of a batch has given.
type Outcome struct {
	Answer
	Err    error
	status Status
}

// Batch answers calls that can all be cached, and sends those that miss in one
// round trip. The outcomes end with the first that fails. For any other calls it
// returns a Run: the front end sends them as pgx would, and calls Finish.
func (c *Conn) Batch(ctx context.Context, calls []Call) ([]Outcome, *Run, error) {
	b := &batch{ctx: ctx, conn: c, calls: calls, outcomes: make([]Outcome, len(calls))}
	reason := NotBypassed
	for i := range calls {
		if err := calls[i].understand(ctx, c); err != nil {
			return nil, nil, err
		} else if calls[i].mode != 0 { // to pgx it is an argument here
			reason = BypassArguments
		} else if reason == NotBypassed {
			reason = calls[i].bypass
		}
		if reason == NotBypassed && calls[i].shadow { // it would have to be sent whole, and so could store nothing
			reason = BypassOff
		}
	}
	if reason == NotBypassed && len(calls) <= maxCachedBatch {
		b.answerFrom(0)
		if reason = b.direct; reason == NotBypassed {
			return b.report(), nil, nil
		}
	} else if reason == NotBypassed {
		reason = BypassTooLarge
	}
	for i := range calls {
		c.engine.stats.report(&calls[i], &Status{Bypass: cmp.Or(calls[i].bypass, reason)})
	}
	run, err := startBatch(ctx, c, calls)
	return nil, run, err
}

// maxCachedBatch bounds the loads that are under way within each other.
const maxCachedBatch = 1000

// batch is a list of reads on their way through the cache. A load must have begun
// before its query is sent. So the load of each miss goes on to the next read,
// and the last one sends the queries of them all.
type batch struct {
	ctx      context.Context
	conn     *Conn
	calls    []Call
	outcomes []Outcome

	next   int // the first call that has not been begun
	misses []*miss
	sent   bool
	lost   error  // of the attempt to get a connection
	direct Reason // why the calls must all run directly after all
}

type miss struct {
	x       execution
	rows    *result.Result
	failure *loadError
}

func (b *batch) answerFrom(i int) {
	for b.next = i; b.next < len(b.calls) && b.direct == NotBypassed; {
		call, outcome := &b.calls[b.next], &b.outcomes[b.next]
		b.next++
		r := reading{conn: b.conn, call: call, batch: b, given: &outcome.Answer}
		outcome.Err = r.answer(b.ctx)
		outcome.status = r.status
		if _, streams := outcome.Tail.(*stream); streams { // it would keep the connection from the others
			_ = outcome.Tail.Close() // it is to run again
			outcome.Result = nil
		}
		if outcome.Result == nil && b.direct == NotBypassed {
			b.direct = outcome.status.Bypass
		}
	}
}

// takes reports whether a load can wait for the rest of the batch, and changes its
// options for that. One that can time out runs by itself. So does one whose
// fail-safe could hide that its transaction has been aborted.
func (b *batch) takes(l *load) bool {
	o := &l.options
	if b == nil || b.sent || l.inTx && o.FailSafe > 0 || len(b.misses) == 0 && (o.SoftTimeout > 0 || o.HardTimeout > 0 || o.Eager > 0) {
		return false
	}
	// Two batches that waited for each other's loads would never end.
	o.SoftTimeout, o.HardTimeout, o.Eager, o.LockTimeout = 0, 0, 0, time.Nanosecond
	return true
}

// supply is load.obtain for a read of the batch. It runs on the caller's goroutine.
func (b *batch) supply(l *load) (*result.Result, *loadError) {
	seat := &b.conn.seat
	had := seat.link
	var link *link
	if b.lost == nil {
		link, b.lost = seat.use(b.ctx)
	}
	if b.lost != nil {
		return nil, l.lost(b.ctx, nil, b.lost)
	}
	h := &hold{link: link, ctx: b.ctx, other: link != had}
	if failure := l.admit(h); failure != nil {
		return nil, failure
	}
	l.engine.planner.noteGeneration(l.entry.Generation())
	used := seat.used
	seat.used = true // the loads that have begun count on this link
	plan := l.engine.planner.learn(b.ctx, seat, l.query.Statement, l.view.scope.Path, l.patience)
	if seat.used = used; plan == nil || seat.lent {
		return nil, l.bypass(BypassCatalog)
	} else if failure := l.expect(plan); failure != nil {
		return nil, failure
	}
	m := &miss{x: execution{load: l, hold: h}}
	if m.x.execMode() != l.mode || m.x.unreadable() {
		return nil, l.bypass(BypassSession)
	}
	b.misses = append(b.misses, m)
	if b.answerFrom(b.next); !b.sent && b.direct == NotBypassed {
		b.send(link)
	}
	switch {
	case b.direct != NotBypassed || seat.link != link:
		return nil, l.retry(errAgain)
	case m.failure != nil:
		return nil, m.failure
	}
	return m.x.accept(m.rows)
}

func (b *batch) send(link *link) {
	b.sent = true
	if b.conn.seat.sync(); b.conn.seat.link != link || b.conn.seat.lent {
		b.direct = BypassSession
		return
	}
	var queries pgx.Batch
	for _, m := range b.misses {
		queries.Queue(m.x.sql, plain(nil, m.x.args)...)
	}
	sentAt := sinceStart()
	results := link.conn.SendBatch(b.ctx, &queries)
	defer func() { _ = results.Close() }() // its error has been a read's
	for i, m := range b.misses {
		rows, err := results.Query()
		var more bool
		if err == nil {
			m.rows, more, err = link.reader.ReadRaw(rows, int(m.x.engine.config.MaxResult))
		}
		if more {
			m.x.engine.oversized.add(m.x.key)
			b.direct = BypassTooLarge
			rows.Close()
			return
		} else if err != nil {
			b.fail(b.misses[i:], link, err)
			return
		}
		m.x.query.tally.queryTime.add((sinceStart() - sentAt) / time.Duration(i+1))
	}
}

// fail ends the misses that are left, the first of which has met err.
func (b *batch) fail(misses []*miss, link *link, err error) {
	_, early := errors.AsType[pgx.ErrPreprocessingBatch](err)
	usable := !link.pg.IsClosed() && b.ctx.Err() == nil && !misses[0].x.inTx
	// An early error may be any query's. pgx's own complaints quote the arguments, and those here are copies.
	if early && usable || pool.SQLState(err) == "" && !link.pg.IsClosed() && b.ctx.Err() == nil {
		b.direct = BypassArguments
		return
	}
	for i, m := range misses {
		// Another read's error is no reason for fail-safe.
		m.failure = &loadError{err: err, load: m.x.load, personal: true, retry: i > 0 && usable, rows: m.rows}
	}
}

func (b *batch) report() []Outcome {
	for i := range b.outcomes {
		o := &b.outcomes[i]
		b.conn.engine.stats.report(&b.calls[i], &o.status)
		if _, failed := o.Tail.(result.Failed); failed || o.Err != nil {
			return b.outcomes[:i+1]
		}
	}
	return b.outcomes
}

// startBatch starts a Run of several statements. To the session and to the
// transaction they are one script.
func startBatch(ctx context.Context, c *Conn, calls []Call) (*Run, error) {
	r := &Run{ctx: ctx, conn: c, step: step{policy: c.engine.queries.plainOther}}
	l, err := c.seat.use(ctx)
	if err != nil {
		return nil, err
	}
	var script []string
	var most transaction // for the most urgent of their policies
	listed := map[*query]bool{}
	for i := range calls {
		call := &calls[i]
		call.query = l.resolve(call.query, c)
		if err := r.addTags(call); err != nil {
			return nil, err
		}
		if !c.engine.queries.isPlain(call.policy) || !call.query.Query {
			most.wroteUnder(call.policy)
			r.policy = most.policy
		}
		// To say it again changes nothing, unless it sets something or ends something.
		if q := call.query; !listed[q] || len(q.Settings)+len(q.Prepares) > 0 || q.Control != statement.NoControl {
			script, listed[q] = append(script, q.sql), true
		}
	}
	if r.query = c.engine.queries.lookUp(strings.Join(script, "\n;"), &c.recent); len(calls) == 1 {
		r.args = calls[0].params
	}
	if err := r.begin(nil); err != nil {
		return nil, err
	}
	r.precise = preciseChanges(r, calls)
	return r, nil
}

// preciseChanges returns what the calls of a batch write, each with its own
// arguments. It returns nil if one of them may change what the others mean.
func preciseChanges(r *Run, calls []Call) *tags.Changes {
	if r.plan == nil || r.statement != r.query.Statement || r.plan.MovesPath() || r.plan.Flags&outOfSight != 0 {
		return nil
	}
	precise := new(tags.Changes)
	for i := range calls {
		st := calls[i].query.Statement
		plan := r.conn.engine.planner.catalog.Known(st, r.path)
		if plan == nil {
			return nil
		}
		precise.AddStatement(st, plan, calls[i].params)
	}
	return precise
}

const outOfSight = statement.WritesAnything | statement.WritesUnseen | statement.ChangesSchema | statement.UsesTemporary
