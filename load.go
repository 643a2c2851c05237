package cachedpgx

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/loader"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// loadJob loads one result. It holds nothing of its caller's connection, which
// it may outlive.
type loadJob struct {
	connector *Connector
	query     *query
	load      loader.Query
	key       string
	userTags  []string
	track     bool
	forbidden traits

	// What follows from the plan.
	plan    *catalog.Plan
	depends tags.Read
	traits  traits
}

// follow takes on a plan, and returns what in it rules the cache out.
func (j *loadJob) follow(plan *catalog.Plan) Reason {
	if plan.Flags&statement.Effects != 0 || !plan.Harmless() {
		return BypassEffects
	}
	if plan != j.plan {
		j.plan, j.traits = plan, traitsOf(plan, j.load.Args)
		if j.track {
			j.depends = tags.ForRead(j.query.Statement, plan, j.load.Args)
		}
		if j.depends.ByKey {
			j.traits |= byKey
		}
	}
	return j.traits.ruledOut(j.forbidden)
}

// run is the cache.Loader.
func (j *loadJob) run(ctx context.Context, l *cache.Load[*result.Result]) (*result.Result, error) {
	stats, started := j.query.stats, time.Now()
	done := func(error) {}
	if trace := j.connector.config.TraceLoad; trace != nil {
		ctx, done = trace(ctx, stats.sql)
	}
	r, failure := j.execute(ctx, l)
	stats.loads.Add(1)
	stats.loadTime.Add(int64(time.Since(started)))
	if failure != nil {
		done(failure.discreet())
		if pool.SQLState(failure) == insufficientPrivilege && !j.connector.failSafeOn(failure) {
			// A later outage must not bring back what may no longer be read.
			_ = j.connector.results.Remove(ctx, j.key, &l.Options) // queued if it fails
		}
		return nil, failure
	}
	done(nil)
	return r, nil
}

func (j *loadJob) execute(ctx context.Context, l *cache.Load[*result.Result]) (*result.Result, *loadError) {
	c := j.connector
	// The plan is asked for again now that the versions are noted: a change of
	// the schema has then either been seen or will invalidate this result.
	c.noteGeneration(l.Generation())
	j.load.Schema = c.catalog.Resets()
	plan, err := c.catalog.Plan(ctx, j.query.Statement, j.load.Scope.Path)
	if pool.Refused(err) {
		c.logCatalogFailure(err)
		return nil, &loadError{err: err, bypass: BypassCatalog}
	} else if err != nil {
		return nil, &loadError{err: err}
	}
	expected := j.plan == plan
	if reason := j.follow(plan); reason != NotBypassed {
		return nil, &loadError{err: errors.New(reason.Explanation()), bypass: reason}
	}
	if !expected {
		l.Expect(j.depends.Tags...)
	}

	if c.watcher != nil && j.track {
		c.watcher.reportUnwatched(plan)
	}

	j.load.ReadsSettings = j.traits&onSettings != 0
	out, err := c.loader.Load(ctx, &j.load)
	switch {
	case errors.Is(err, loader.ErrTooLarge):
		c.oversized.add(j.key)
		return nil, &loadError{err: err, bypass: BypassTooLarge}
	case errors.Is(err, loader.ErrSession):
		return nil, &loadError{err: err, bypass: BypassSession}
	case errors.Is(err, loader.ErrArguments):
		return nil, &loadError{err: err, bypass: BypassArguments}
	case err != nil:
		return nil, &loadError{err: err, rows: out.Result}
	}
	out.Result.Traits = uint32(j.traits)
	l.Options.Tags = slices.Concat(j.depends.For(out.Result.Len()), j.userTags)
	if out.Standby {
		capLifetime(&l.Options, c.config.MaxLag)
	}
	return out.Result, nil
}

// capLifetime is for the answers of a replica, which may not yet have replayed
// a write whose invalidation has come and gone.
func capLifetime(o *cache.Options, limit time.Duration) {
	o.TTL = min(cmp.Or(o.TTL, cache.DefaultTTL), limit)
	o.Jitter = min(o.Jitter, limit-o.TTL)
	o.L2TTL, o.EmptyTTL = min(o.L2TTL, limit-o.Jitter), min(o.EmptyTTL, limit-o.Jitter)
}
