package cachedpgx

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/spell"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// Cache is the cache of a database handle. It is safe for concurrent use.
//
// Its invalidations take effect in this process at once, and reach other nodes
// as those of a write do. If Redis is out of reach they are queued; that is an
// error only under the option Strict, from the context or the DSN.
type Cache struct{ connector *Connector }

// CacheOf returns the cache of a handle that was opened with this driver.
func CacheOf(db *sql.DB) (*Cache, error) {
	d, ok := db.Driver().(connectorDriver)
	if !ok {
		return nil, fmt.Errorf("cachedpgx: the handle's driver is %T; if that wraps this one, use Connector.Cache", db.Driver())
	}
	return d.connector.Cache(), nil
}

func (c *Cache) options(ctx context.Context) *cache.Options {
	values := valuesOf(ctx)
	if values == nil || values.options == nil {
		return nil
	}
	return new(values.options.Over(c.connector.config.Defaults).Core())
}

// InvalidateTags invalidates the results that have any of the tags.
func (c *Cache) InvalidateTags(ctx context.Context, names ...string) error {
	return c.connector.results.Invalidate(ctx, tags.User(names), c.options(ctx))
}

// InvalidateTables invalidates the results that depend on any of the tables, or
// on the tables under a view. Names are written as in SQL: items, app.items or
// "Items". One that does not exist is an error, and the others are invalidated
// all the same. If PostgreSQL cannot be asked, everything is invalidated.
func (c *Cache) InvalidateTables(ctx context.Context, names ...string) error {
	var changes tags.Changes
	var unknown error
	for _, name := range names {
		st := statement.Replacing(statement.ParseName(name))
		plan := c.connector.planOrAssume(ctx, st, session.Path{})
		if plan.Missing {
			unknown = fmt.Errorf("cachedpgx: there is no table %s", spell.Quote(name))
			continue
		}
		changes.AddStatement(st, plan, nil)
	}
	if err := c.connector.invalidate(ctx, &changes, c.options(ctx)); err != nil {
		return err
	}
	return unknown
}

// InvalidateAll invalidates every result, and forgets what the catalog has
// said. It is for after another program's migration. Invalidated results still
// serve as fail-safes.
func (c *Cache) InvalidateAll(ctx context.Context) error {
	return c.connector.invalidate(ctx, &tags.Changes{All: true, Schema: true}, c.options(ctx))
}

// Purge removes every result: none is served again, from any level, not even
// as a fail-safe.
func (c *Cache) Purge(ctx context.Context) error {
	return c.connector.results.Clear(ctx, c.options(ctx))
}
