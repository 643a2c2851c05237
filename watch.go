package cachedpgx

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
	"github.com/cachedpgx/cachedpgx/internal/watch"
)

// watcher turns other programs' announced writes into invalidations.
type watcher struct {
	connector *Connector

	mu       sync.Mutex
	reported map[string]bool // tables that are read and not watched
}

// watchStartup is how long the first loads wait for the listener.
const watchStartup = 2 * time.Second

func (c *Connector) startWatch(source pool.Source) error {
	if !c.config.Watch {
		return nil
	}
	if c.config.WatchDSN != "" {
		direct, err := ParseConfig(c.config.WatchDSN)
		if err != nil {
			return fmt.Errorf("the DSN of the watch: %w", err)
		}
		source.Config = direct.ConnConfig
	}
	c.watcher = &watcher{connector: c, reported: map[string]bool{}}
	c.results.Follow(&watch.Listener{Source: source, OnNotice: c.watcher.onNotice, OnGap: c.watcher.onGap}, watchStartup)
	return nil
}

func (w *watcher) onNotice(ctx context.Context, n watch.Notice) {
	changes := tags.Changes{All: n.DDL, Schema: n.DDL}
	if !n.DDL {
		st := statement.Replacing(statement.Name{Schema: n.Schema, Name: n.Table})
		changes.AddAnnounced(st, w.connector.planOrAssume(ctx, st, session.Path{}), n.Key, n.Slots)
	}
	// The listener must not wait for Redis. The queue also merges bursts.
	w.invalidate(ctx, &changes, cache.NotifyAsync)
}

// onGap distrusts the shared copies too, since perhaps no node was listening.
// What other nodes hold in memory is for their own listeners to judge.
func (w *watcher) onGap(ctx context.Context) {
	w.invalidate(ctx, &tags.Changes{All: true, Schema: true}, cache.NotifyOff)
}

func (w *watcher) invalidate(ctx context.Context, changes *tags.Changes, notify cache.Notify) {
	options := w.connector.plainOther.core
	options.Notify = notify
	_ = w.connector.invalidate(ctx, changes, &options) // queued if it fails
}

const maxReported = 10_000

// reportUnwatched logs, once for each table, that a read depends on one whose
// changes nothing announces.
func (w *watcher) reportUnwatched(plan *catalog.Plan) {
	for _, table := range plan.Reads {
		if !table.Stored || slices.Contains(table.Triggers, watch.TriggerNames[0]) {
			continue
		}
		w.mu.Lock()
		report := !w.reported[table.Family] && len(w.reported) < maxReported
		if report {
			w.reported[table.Family] = true
		}
		w.mu.Unlock()
		if c := w.connector; report {
			c.log.Always(c.config.LogLevels.Options,
				`cachedpgx: a cached read depends on a table that is not watched; run "cachedpgx watch install"`,
				slog.String("schema", table.Schema), slog.String("table", table.Name))
		}
	}
}
