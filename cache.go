package cachedpgx

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/cachedpgx/cachedpgx/internal/engine"
)

// Cache is the cache of a *sql.DB or of a cachedpool.Pool. It is safe for
// concurrent use.
//
// The Invalidate methods and Purge take effect in this process at once. They reach
// other nodes in the same way as the invalidations of a write. If Redis cannot be
// reached, the invalidation is queued. The method then returns an error only if
// the context or the DSN sets the option Strict.
type Cache struct{ engine *engine.Engine }

// CacheOf returns the cache of db. It returns an error if db was not opened with
// this driver. If another driver wraps this one, use [Connector.Cache] instead.
func CacheOf(db *sql.DB) (*Cache, error) {
	d, ok := db.Driver().(connectorDriver)
	if !ok {
		return nil, fmt.Errorf("cachedpgx: the handle's driver is %T; if that wraps this one, use Connector.Cache", db.Driver())
	}
	return d.connector.Cache(), nil
}

// Stats returns the cache's statistics.
func (c *Cache) Stats() Stats {
	s := c.engine.Stats()
	return Stats{
		Stats: s.Stats, Bypasses: reasonsOf(s.Bypasses), ShadowHits: s.Bypasses[engine.BypassShadow],
		Verified: s.Verified, Mismatches: s.Mismatches, TimeSaved: s.TimeSaved,
	}
}

// Statements returns the counts of each read, the most called first. It includes
// reads that have no hint. [Cache.Profiles] gives more detail, and includes
// writes.
func (c *Cache) Statements() []StatementStats {
	all := []StatementStats{}
	for _, p := range c.engine.Profiles(false) {
		if p.Read {
			all = append(all, StatementStats(p.StatementStats))
		}
	}
	return all
}

// Profiles returns a Profile for each statement, the most called first.
func (c *Cache) Profiles() []Profile {
	var all []Profile
	for _, p := range c.engine.Profiles(true) {
		profile := Profile{StatementStats: StatementStats(p.StatementStats), Read: p.Read, BypassReasons: reasonsOf(p.BypassReasons), Advice: p.Advice}
		for _, w := range p.InvalidatedBy {
			profile.InvalidatedBy = append(profile.InvalidatedBy, InvalidationSource(w))
		}
		all = append(all, profile)
	}
	return all
}

// Mode returns the current mode.
func (c *Cache) Mode() Mode { return Mode(c.engine.Mode()) }

// SetMode changes the mode for every statement that starts after SetMode returns.
// Any change is safe, because writes invalidate in every mode. An unknown mode is
// treated as ModeOff.
func (c *Cache) SetMode(mode Mode) { c.engine.SetMode(engine.Mode(mode)) }

// Health reports whether Redis and the watch work. It is meant for a readiness
// probe.
//
// Health makes one round trip to Redis. Just after the cache is opened, it also
// waits for the listeners' first attempt to connect. It returns when ctx ends, and
// after two seconds at the latest.
func (c *Cache) Health(ctx context.Context) Health { return Health(c.engine.Health(ctx)) }

// Done returns a channel that is closed when the cache is closed.
func (c *Cache) Done() <-chan struct{} { return c.engine.Done() }

// InvalidateTags invalidates the results that have any of the tags.
func (c *Cache) InvalidateTags(ctx context.Context, names ...string) error {
	return c.engine.Invalidator.Tags(ctx, names)
}

// InvalidateTables invalidates the results that depend on any of the named tables.
// The name of a view stands for the tables under that view. Write names as in SQL:
// items, app.items or "Items".
//
// If a table does not exist, InvalidateTables invalidates the others and returns
// an error. If it cannot look up the names in PostgreSQL, it invalidates every
// result.
func (c *Cache) InvalidateTables(ctx context.Context, names ...string) error {
	return c.engine.Invalidator.Tables(ctx, names)
}

// InvalidateAll invalidates every result, and discards what the driver has read
// from PostgreSQL's catalog. Call it after another program has run a migration.
// Fail-safe can still serve the invalidated results.
func (c *Cache) InvalidateAll(ctx context.Context) error {
	return c.engine.Invalidator.All(ctx)
}

// Purge removes every result from memory and from Redis. Not even fail-safe serves
// a purged result.
func (c *Cache) Purge(ctx context.Context) error {
	return c.engine.Invalidator.Purge(ctx)
}
