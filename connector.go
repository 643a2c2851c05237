package cachedpgx

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/hints"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/loader"
	"github.com/cachedpgx/cachedpgx/internal/logs"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/keying"
)

// Connector is a driver.Connector with a cache that all its connections share.
// Closing the *sql.DB that uses it closes it.
type Connector struct {
	config  Config
	scope   keying.Digest // what all its sessions have in common
	private bool          // its results cannot be shared with other handles
	log     *logs.Limited

	results *cache.Cache[*result.Result]
	loader  *loader.Loader
	catalog *catalog.Catalog
	queries *queryMemo
	watcher *watcher // nil unless it watches

	plainRead, plainOther *policy // for calls with no options of their own

	defaults atomic.Uint32 // counts the changes to the settings that new sessions start with

	writers       atomic.Int32 // connections with changes that are yet to be invalidated
	stats         stats
	oversized     oversized
	doubts        doubts
	generation    atomic.Pointer[string] // of Redis, when a load last saw it
	catalogFailed atomic.Pointer[time.Time]

	closers []func() error // run in reverse
	close   func() error
}

// OpenDB is sql.OpenDB on NewConnector.
func OpenDB(config *Config) (*sql.DB, error) {
	connector, err := NewConnector(config)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

// NewConnector returns a connector for a copy of config. It waits for no
// server, and succeeds while they are down.
func NewConnector(config *Config) (*Connector, error) {
	settled, err := config.settled()
	if err != nil {
		return nil, fmt.Errorf("cachedpgx: %w", err)
	}
	c := &Connector{config: settled, scope: scopeOf(&settled), log: logs.New(settled.Logger)}
	c.close = sync.OnceValue(c.closeParts)
	if err := c.start(); err != nil {
		return nil, errors.Join(fmt.Errorf("cachedpgx: %w", err), c.Close())
	}
	return c, nil
}

func (c *Connector) start() (err error) {
	config := &c.config
	source := pool.Source{Config: config.ConnConfig, BeforeConnect: config.BeforeConnect, AfterConnect: config.AfterConnect}
	if c.queries, err = newQueryMemo(config.Memory); err != nil {
		return err
	}
	if c.catalog, err = catalog.New(source, config.CatalogTTL); err != nil {
		return err
	}
	c.onClose(c.catalog.Close)
	if c.loader, err = loader.New(source, config.Loaders, int(config.MaxResult)); err != nil {
		return err
	}
	c.onClose(c.loader.Close)

	l2, err := c.startRedis()
	if err != nil {
		return err
	}
	c.plainRead = c.newPolicy(true, hints.Options{}, config.Defaults)
	c.plainOther = c.newPolicy(false, hints.Options{}, config.Defaults)
	c.results, err = cache.New(cache.Config[*result.Result]{
		MaxBytes:      config.Memory,
		Defaults:      config.Defaults.Core(),
		LoadTimeout:   config.LoadTimeout,
		MaxBackground: cmp.Or(config.Loaders/2, -1),
		MaxLag:        config.MaxLag,
		CloseTimeout:  config.CloseTimeout,
		L2:            l2,
		FailSafeOn:    c.failSafeOn,
		Default:       func(string) *result.Result { return result.Empty },
		IsEmpty:       func(r *result.Result) bool { return r.Len() == 0 },
		Size:          (*result.Result).Size,
		Codec:         c.loader.Codec(),
		OnEvent:       withoutKeys(config.OnEvent),
		Logger:        config.Logger,
		LogLevels:     config.LogLevels,
	})
	if err != nil {
		return err
	}
	c.closers = append(c.closers, c.results.Close)
	c.onClose(func() { c.doubts.stop(c) })
	return c.startWatch(source)
}

// scopeOf digests what decides a new session's answers. It holds no password.
func scopeOf(config *Config) keying.Digest {
	pg := config.ConnConfig
	parts := []string{config.Scope, config.database(), pg.User, pg.DefaultQueryExecMode.String()}
	servers := []string{pg.Host + ":" + strconv.Itoa(int(pg.Port))}
	for _, fallback := range pg.Fallbacks {
		servers = append(servers, fallback.Host+":"+strconv.Itoa(int(fallback.Port)))
	}
	slices.Sort(servers)
	where := keying.Sum(slices.Compact(servers)...)
	parts = append(parts, string(where[:]))
	for _, name := range slices.Sorted(maps.Keys(pg.RuntimeParams)) {
		parts = append(parts, name, pg.RuntimeParams[name])
	}
	return keying.Sum(parts...)
}

func withoutKeys(handler func(cache.Event)) func(cache.Event) {
	if handler == nil {
		return nil
	}
	return func(e cache.Event) { handler(cache.Event{Kind: e.Kind, Err: callersError(e.Err)}) }
}

// Connect returns a connection that dials when it first has to reach PostgreSQL.
func (c *Connector) Connect(context.Context) (driver.Conn, error) { return c.newConn(), nil }

func (c *Connector) newConn() *Conn { return &Conn{connector: c, session: c.newSession()} }

func (c *Connector) newSession() session.Session { return session.New(c.config.AfterConnect != nil) }

// Driver implements driver.Connector.
func (c *Connector) Driver() driver.Driver { return connectorDriver{registered, c} }

// Cache returns the connector's cache. It is for handles on which CacheOf
// fails because another driver wraps this one.
func (c *Connector) Cache() *Cache { return &Cache{c} }

// Close sends the invalidations that are still queued, and stops the cache's
// goroutines and connections. It returns an error if Redis has not taken them.
func (c *Connector) Close() error { return c.close() }

func (c *Connector) onClose(stop func()) {
	c.closers = append(c.closers, func() error {
		stop()
		return nil
	})
}

func (c *Connector) closeParts() (err error) {
	// database/sql lets statements and transactions go on after Close, and
	// other nodes should still hear of them.
	for deadline := time.Now().Add(c.config.CloseTimeout); c.config.Redis.enabled() && c.writers.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
	for _, closePart := range slices.Backward(c.closers) {
		err = errors.Join(err, closePart())
	}
	return err
}
