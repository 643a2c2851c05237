package engine

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/cache/redisstore"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// peers is the way to other nodes. It is a cache.Store and a cache.Backplane.
type peers struct {
	*redisstore.Store
	engine    *Engine
	visitTime average
	visitedAt atomic.Int64 // on the clock of sinceStart
}

func (p *peers) Fetch(ctx context.Context, key string, tags []string, withValue bool) (cache.Fetched, error) {
	started := sinceStart()
	p.visitedAt.Store(int64(started))
	got, err := p.Store.Fetch(ctx, key, tags, withValue)
	if err == nil {
		p.visitTime.add(sinceStart() - started)
	}
	return got, err
}

const (
	// The first loads of a statement are all shared before they return. So a
	// short-lived process shares what it reads, even if it never calls Close.
	trialLoadsInRedis = 32
	// One load in so many visits Redis if no other has for a while, so that the time of a visit stays known.
	shareEvery, visitsApart = 64, 100 * time.Millisecond
)

// economize keeps Redis from costing a load more than it must. Sharing takes a visit before
// the load and one after it. A statement that PostgreSQL answers sooner than that
// is shared only if it asks to be.
func (p *peers) economize(o *cache.Options, call *Call) {
	t := call.query.tally
	loads := t.loads.Load()
	if loads < trialLoadsInRedis || p.engine.config.LockTTL > 0 {
		return
	}
	o.L2Async = o.L2Async || call.policy.hurried
	sampled := loads%shareEvery == 0 && sinceStart()-time.Duration(p.visitedAt.Load()) > visitsApart
	// A node that hears no messages learns of other nodes' DDL only from its visits.
	if call.policy.thrifty && p.engine.messages != nil && !sampled && t.queryTime.get() < 2*p.visitTime.get() {
		o.L2 = cache.Skip
	}
}

func (p *peers) Listen(ctx context.Context, interval time.Duration, l cache.Listener) {
	p.Store.Listen(ctx, interval, peerListener{l, p.engine})
}

// peerListener sees the messages of other nodes, which may say that the schema has changed.
type peerListener struct {
	cache.Listener
	engine *Engine
}

func (l peerListener) Apply(inv cache.Invalidation) {
	if catalog := l.engine.planner.catalog; inv.All {
		catalog.Reset()
	} else if slices.Contains(inv.Tags, tags.SchemaTag) {
		catalog.Doubt()
	}
	l.engine.blame.note(inv.Tags, inv.All, &writers{last: byPeer})
	l.Listener.Apply(inv)
}

// Listeners returns how many subscribers have got the latest invalidation.
func (e *Engine) Listeners() int {
	if e.peers == nil {
		return 0
	}
	return e.peers.Listeners()
}
