package integration

import (
	"database/sql"
	"strings"
	"testing"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/integration/internal/proxy"
	"github.com/cachedpgx/cachedpgx/integration/internal/servers"
)

// through makes the world's handles reach it at another address.
func (w *world) through(addr string) *world {
	other := w.child(w.t)
	other.wire = must(proxy.NewPostgres(addr))(w.t)
	w.t.Cleanup(other.wire.Close)
	return other
}

func TestBehindPgBouncer(t *testing.T) {
	direct := newWorld(t, itemsSchema+tenantsSchema)
	// With one server connection, whatever a client leaves there meets the next.
	w := direct.through(own(direct.pg.StartPgBouncer(direct.name, 1))(t).Addr())
	for _, mode := range []string{"cache_describe", "exec", "simple_protocol"} {
		params := "default_query_exec_mode=" + mode
		h := w.open(params)
		h.exec(renameTea, "tea")
		h.read(readItem, 1).miss("tea")
		h.read(readItem, 1).hit("tea")
		h.warm(readOthers)

		in, tx := h.begin(nil)
		in.exec(renameTea, "chai")
		check(t, tx.Commit())
		h.read(readItem, 1).miss("chai")
		h.read(readOthers).hit("0")

		tenant, conn := h.conn()
		tenant.exec("SET search_path = a")
		tenant.exec("SET app.tenant = 1")
		stranger := client{w, own(sql.Open("pgx", w.dsn()+"&"+params))(t), t.Context()}
		stranger.exec("RESET ALL") // of what the tenant's own SET has left there
		tenant.read(readThings).miss("of a")
		stranger.read("SELECT current_setting('search_path'), current_setting('app.tenant')").is(`"$user", public,`)
		h.read(readThings).miss("public")
		check(t, conn.Close())
	}

	direct.installWatch("--all")
	h := w.open(watching+"&default_query_exec_mode=exec", func(c *cachedpgx.Config) { c.WatchDSN = direct.directDSN() })
	h.read(readItem, 1).is("chai")
	direct.oracle().exec(renameTea, "mate")
	h.follow("mate", readItem, 1)
	contains(t, direct.tool(1, "doctor", "--dsn", w.dsn()+"&cache_watch=on"), "there is a pooler", "notifications do not arrive")
}

func TestLaggingReplica(t *testing.T) {
	primary := newBreakableWorld(t)
	standby := own(primary.pg.StartReplica())(t)
	replica := primary.through(standby.Addr())
	replay := client{primary, own(sql.Open("pgx", standby.AdminDSN(primary.name)))(t), t.Context()}
	params := strings.Replace(primary.redis(), "cache_max_lag=1m", "cache_max_lag=2s", 1)
	writer, reader := primary.open(params), replica.open(params)
	reader.read(readItem, 1).miss("tea")

	replay.exec("SELECT pg_wal_replay_pause()")
	eventually(t, "replay has paused", func() bool { return replay.read("SELECT pg_get_wal_replay_pause_state()").text == "paused" })
	writer.exec(renameTea, "chai")
	eventually(t, "the lagging answer is cached", func() bool {
		return reader.read(readItem, 1).is("tea").status.Hit && reader.cache.Stats().Loads > 1
	})
	writer.read(readItem, 1).is("chai") // the primary's handle never gets the replica's results
	replay.exec("SELECT pg_wal_replay_resume()")
	reader.follow("chai", readItem, 1) // long before the hour that it asks for
	contains(t, primary.tool(0, "doctor", "--dsn", servers.DSN(standby.Addr(), primary.name, primary.name)), "this is a replica")
}
