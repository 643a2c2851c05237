package engine

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// execution is one run of a load's query on a link.
type execution struct {
	*load
	hold *hold

	replaying bool // in a transaction of its own, which holds the caller's settings
	streaming bool // the link and the rest of the result have gone to the caller
}

func (x *execution) run(ctx context.Context) (*result.Result, *loadError) {
	defer func() {
		if !x.streaming {
			x.endReplay()
		}
	}()
	if failure := x.replay(ctx); failure != nil {
		return nil, failure
	}
	if err := x.learn(x.hold.ctx); err != nil {
		return nil, x.lost(ctx, x.hold, unsent(err))
	}
	x.likely = x.expired()
	sentAt := sinceStart()
	r, failure := x.read(ctx)
	if failure != nil {
		return nil, failure
	}
	x.query.tally.queryTime.add(sinceStart() - sentAt)
	return x.accept(r)
}

// expired returns the previous result if only its time has run out. Most often the
// rows are still the same, and neither they nor what they depend on need be made anew.
func (x *execution) expired() *result.Result {
	if reason := x.entry.Reason(); reason != cache.LoadExpired && reason != cache.LoadEager || x.depends.inquiry != nil {
		return nil
	}
	previous, ok := x.entry.Previous()
	// Its learned keys would need a probe, since the rows do not show them.
	if !ok || previous.Plan == 0 || previous.Plan != x.plan.Fingerprint || previous.stamp() != x.hold.link.origin.Load().stamp(x.plan) ||
		previous.traits().basis()&tags.OnLearnedKeys != 0 {
		return nil
	}
	return previous.Result
}

// read sends the query and reads its result.
func (x *execution) read(ctx context.Context) (*result.Result, *loadError) {
	h, link := x.hold, x.hold.link
	if x.unreadable() {
		return nil, x.bypass(BypassSession)
	}
	args := plain(append(formats(x.raw, 1+len(x.args)), x.execMode()), x.args)
	meanwhile := x.methods.declare
	// A sampled check has no entry to declare tags for. An unchanged result needs no new
	// ones, but only a quick load waits to see: callers who join it may have to load again.
	if x.entry == nil || x.likely != nil && x.query.tally.quick() {
		meanwhile = x.likely.Prefetch
	}
	var rows pgx.Rows
	var err error
	if link.tap.overlap(meanwhile, func() { rows, err = link.conn.Query(h.ctx, x.sql, args...) }); err != nil {
		if _, fromServer := errors.AsType[*pgconn.PgError](err); !fromServer && !link.pg.IsClosed() && h.ctx.Err() == nil {
			return nil, x.bypass(BypassArguments) // pgx's complaint quotes the arguments, and those here are copies
		}
		return nil, x.lost(ctx, h, unsent(err))
	}
	r, more, err := readRows(&link.reader, rows, x.raw, int(x.engine.config.MaxResult), x.likely)
	switch {
	case more:
		return nil, x.overflow(r, rows)
	case err != nil:
		failure := x.lost(ctx, h, err)
		failure.rows = r
		return nil, failure
	}
	return r, nil
}

// unreadable reports whether the server reads the query's strings otherwise than was assumed.
func (x *execution) unreadable() bool {
	return x.query.Backslash && x.hold.link.pg.ParameterStatus("standard_conforming_strings") != "on"
}

// accept makes an entry of a whole result, unless that is for its caller alone.
func (x *execution) accept(r *result.Result) (*result.Result, *loadError) {
	h, link := x.hold, x.hold.link
	switch {
	case r.Size() > int(x.engine.config.MaxResult):
		x.engine.oversized.add(x.key)
		return nil, x.unshared(r, BypassTooLarge)
	case r != x.likely && !r.Storable(&x.engine.Types):
		return nil, x.unshared(r, BypassSession)
	}
	if err := link.confirm(h.ctx, x.view.scope, x.view.reach); errors.Is(err, errMoved) {
		return nil, x.retry(err)
	} else if err != nil {
		return nil, x.unshared(r, BypassSession)
	}
	o := link.origin.Load()
	if r != x.likely {
		x.settle(r)
		r.Traits, r.Plan = uint64(x.traits|x.depends.traits())|uint64(o.stamp(x.plan)), x.plan.Fingerprint
	}
	if o.server == standby {
		capLifetime(&x.entry.Options, x.engine.config.MaxLag)
	}
	return r, nil
}

// unshared is the outcome of a load whose rows are for its own caller alone.
func (x *execution) unshared(r *result.Result, reason Reason) *loadError {
	failure := x.bypass(reason)
	failure.rows = r
	return failure
}

// execMode returns the mode for pgx. A prepared statement keeps the meaning that
// its constants had when it first ran, so that its result might belong under
// other settings than the present ones.
func (x *execution) execMode() pgx.QueryExecMode {
	switch {
	case x.mode != pgx.QueryExecModeCacheStatement || !x.retuned:
		return x.mode
	case x.engine.config.Config.DescriptionCacheCapacity > 0:
		return pgx.QueryExecModeCacheDescribe
	}
	return pgx.QueryExecModeDescribeExec
}

// replay gives the caller's settings to a backend that may lack them: that of a
// spare, or whichever a pooler picks.
func (x *execution) replay(ctx context.Context) *loadError {
	h, scope := x.hold, x.view.scope
	if !h.spare && (x.inTx || scope.Digest == "" || !h.link.origin.Load().pooled) {
		return nil
	}
	settings, ok := scope.Settings(x.view.reach)
	if h.spare && x.holdsLocks && !scope.Impatient { // it may queue behind a lock that waits for its caller
		settings = slices.Insert(settings, 0, pool.Setting{Name: "lock_timeout", Value: strconv.FormatInt(maxWaitWithLocks.Milliseconds(), 10)})
	}
	var err error
	if ok && len(settings) > 0 {
		x.replaying, err = true, pool.Begin(h.ctx, h.link.pg, settings)
	}
	for _, s := range settings {
		if h.spare && strings.Contains(s.Name, ".") && !slices.Contains(h.link.customs, s.Name) {
			h.link.customs = append(h.link.customs, s.Name)
		}
	}
	if !ok || pool.Refused(err) {
		failure := x.bypass(BypassSession)
		failure.personal = true
		return failure
	} else if err != nil {
		return x.lost(ctx, h, err)
	}
	return nil
}

func (x *execution) endReplay() {
	if pg := x.hold.link.pg; x.replaying && !pg.IsClosed() && pg.TxStatus() != pool.Idle {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(x.hold.ctx), 5*time.Second)
		defer cancel()
		_ = pg.Exec(ctx, "ROLLBACK").Close() // if this fails, pgx has closed the connection
	}
}

// overflow lets a result that is too large to store go on to the load's caller.
func (x *execution) overflow(first *result.Result, rows pgx.Rows) *loadError {
	h := x.hold
	x.engine.oversized.add(x.key)
	if !h.spare {
		streamed := *x
		rest := &stream{first: first, rows: rows, raw: x.raw, hold: h, end: func(_ pgconn.CommandTag, err error) error {
			streamed.endReplay()
			h.end()
			return err
		}}
		if x.streaming = x.handOver(rest); x.streaming {
			return x.bypass(BypassTooLarge)
		}
	}
	if !h.keep { // reading on to the end could take as long as the query itself
		h.spoiled = true
		_ = h.link.pg.Conn().Close()
	}
	rows.Close()
	return x.bypass(BypassTooLarge)
}
