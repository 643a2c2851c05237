// Package catalog asks PostgreSQL what the names in a statement mean, and works
// out all that the statement may read and write: through views, partitions,
// rules, triggers, foreign keys, row security and the bodies of functions.
//
// It reads only what statements lead to, and remembers that for a while. It has
// a connection of its own, so a write never waits for it behind loads that the
// write itself is blocking.
package catalog

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// Catalog is safe for concurrent use.
type Catalog struct {
	pool *pool.Pool
	ttl  time.Duration
	turn chan struct{} // held while reading, so that nothing is read twice

	memo   atomic.Pointer[memo]
	resets atomic.Uint64

	life     context.Context
	stop     context.CancelFunc
	mu       sync.Mutex // orders the start of a renewal with Close
	renewals sync.WaitGroup
}

// memo is what has been read since one moment. It is replaced as a whole.
type memo struct {
	started  time.Time
	renewing atomic.Bool

	mu    sync.RWMutex
	known objects
	plans map[planKey]*memoPlan
	size  int
}

type planKey struct {
	signature string
	path      session.Path
}

type memoPlan struct {
	*Plan
	refs *statement.Refs
	used atomic.Bool
}

// maxMemo bounds the bytes of a memo.
const maxMemo = 32 << 20

func newMemo() *memo {
	return &memo{started: time.Now(), known: newObjects(), plans: map[planKey]*memoPlan{}}
}

// New returns a catalog that trusts what it has read for ttl.
func New(source pool.Source, ttl time.Duration) (*Catalog, error) {
	p, err := pool.New(source, 1)
	if err != nil {
		return nil, err
	}
	c := &Catalog{pool: p, ttl: ttl, turn: make(chan struct{}, 1)}
	c.life, c.stop = context.WithCancel(context.Background())
	c.memo.Store(newMemo())
	return c, nil
}

// Close closes the catalog's connection.
func (c *Catalog) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.renewals.Wait()
	c.pool.Close()
}

// Reset forgets everything, after a change of the schema.
func (c *Catalog) Reset() {
	c.memo.Store(newMemo())
	c.resets.Add(1)
}

// Reconnect makes later reads use a new connection.
func (c *Catalog) Reconnect() { c.pool.Reset() }

// Resets counts the calls of Reset. A plan is in doubt if this has changed
// since before the plan was asked for.
func (c *Catalog) Resets() uint64 { return c.resets.Load() }

// current returns the memo to use. One that is in use is renewed in the
// background from half its lifetime on, so that no statement waits for that.
func (c *Catalog) current() *memo {
	m := c.memo.Load()
	switch age := time.Since(m.started); {
	case age >= c.ttl:
		c.memo.CompareAndSwap(m, newMemo())
		return c.memo.Load()
	case age >= c.ttl/2 && m.renewing.CompareAndSwap(false, true):
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.life.Err() == nil {
			c.renewals.Go(func() { c.renew(m) })
		}
	}
	return m
}

// Known returns the plan of st if that needs no word with the server, or nil.
func (c *Catalog) Known(st *statement.Statement, path session.Path) *Plan {
	m, key := c.current(), planKey{st.Signature, path}
	m.mu.RLock()
	p := m.plans[key]
	m.mu.RUnlock()
	if p == nil {
		return c.tryPlan(m, key, &st.Refs, &wanted{newObjects()}, true)
	}
	if !p.used.Load() {
		p.used.Store(true)
	}
	return p.Plan
}

// Plan returns the plan of st, reading the catalog if it must.
func (c *Catalog) Plan(ctx context.Context, st *statement.Statement, path session.Path) (*Plan, error) {
	if p := c.Known(st, path); p != nil {
		return p, nil
	}
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for m := c.current(); ; {
		want := &wanted{newObjects()}
		if p := c.tryPlan(m, planKey{st.Signature, path}, &st.Refs, want, true); p != nil {
			return p, nil
		}
		if err := c.learn(ctx, m, want); err != nil {
			return nil, err
		}
	}
}

// tryPlan makes and remembers a plan, or adds what it lacks to want and returns nil.
func (c *Catalog) tryPlan(m *memo, key planKey, refs *statement.Refs, want *wanted, used bool) *Plan {
	refs = refs.Clone() // what is remembered must not hold on to SQL text of any length
	lacking := &wanted{newObjects()}
	m.mu.RLock()
	p := &memoPlan{refs: refs, Plan: plan(&m.known, lacking, refs, key.path)}
	m.mu.RUnlock()
	if !lacking.none() {
		want.add(&lacking.objects)
		return nil
	}

	p.used.Store(used)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.plans[key] = p
	c.grow(m, 512+3*len(key.signature)+192*(len(p.Reads)+len(p.Writes)))
	return p.Plan
}

func (c *Catalog) learn(ctx context.Context, m *memo, want *wanted) error {
	size, err := fetch(ctx, c.pool, want)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.known.add(&want.objects)
	c.grow(m, size)
	return nil
}

// grow accounts for more bytes in m, whose lock the caller holds.
func (c *Catalog) grow(m *memo, size int) {
	if m.size += size; m.size > maxMemo {
		c.memo.CompareAndSwap(m, newMemo())
	}
}

// renewalBatch is the number of plans renewed in one turn at the connection.
const renewalBatch = 64

// renew replaces old by a memo with the plans that were used from it.
func (c *Catalog) renew(old *memo) {
	ctx, cancel := context.WithDeadline(c.life, old.started.Add(c.ttl))
	defer cancel()
	type job struct {
		key  planKey
		refs *statement.Refs
	}
	var jobs []job
	old.mu.RLock()
	for key, p := range old.plans {
		if p.used.Load() {
			jobs = append(jobs, job{key, p.refs})
		}
	}
	old.mu.RUnlock()

	m := newMemo()
	for batch := range slices.Chunk(jobs, renewalBatch) {
		for {
			want := &wanted{newObjects()}
			batch = slices.DeleteFunc(batch, func(j job) bool { return c.tryPlan(m, j.key, j.refs, want, false) != nil })
			if len(batch) == 0 {
				break
			}
			if c.learn(ctx, m, want) != nil {
				return // the old memo expires, and statements then ask for themselves
			}
		}
	}
	c.memo.CompareAndSwap(old, m)
}
