package integration

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/cache/redisstore"
	"github.com/cachedpgx/cachedpgx/hints"
	"github.com/cachedpgx/cachedpgx/integration/internal/proxy"
	"github.com/cachedpgx/cachedpgx/integration/internal/servers"
)

// patientRedis keeps a busy machine from being taken for a sick Redis.
const patientRedis = "cache_l2_hard=20s&cache_max_lag=1m&cache_redis="

// redis returns the parameters for the shared Redis.
func (w *world) redis() string { return patientRedis + must(sharedRedis())(w.t).URL() }

func (w *world) redisProxy(r *servers.Redis) *proxy.Proxy {
	p := must(proxy.New(r.Addr()))(w.t)
	w.t.Cleanup(p.Close)
	return p
}

func viaRedis(p *proxy.Proxy) string { return "cache_redis=redis://" + p.Addr() }

// follow waits until a node reads want.
func (h *handle) follow(want, query string, args ...any) {
	h.w.t.Helper()
	eventually(h.w.t, fmt.Sprintf("%s gives %q", query, want), func() bool {
		r := h.read(query, args...)
		return r.require(r.err == nil, "no error").text == want
	})
}

// converge checks that nodes share results and invalidations, or come to.
func converge(a, b *handle) {
	t := a.w.t
	t.Helper()
	round := 0
	eventually(t, "the nodes share again", func() bool {
		round++
		name := fmt.Sprint("round ", round)
		a.exec(renameTea, name)
		b.follow(name, readItem, 1)
		query := fmt.Sprintf("/* cache:1h */ SELECT count(*) FROM items i JOIN others o ON true, items j WHERE i.id = %d", time.Now().UnixNano())
		a.read(query).is("0")
		stats := a.cache.Stats()
		return b.read(query).is("0").status.Level == 2 && stats.Queued == 0 && !stats.Deaf && !b.cache.Stats().Deaf
	})
}

func TestNodesShareResultsAndInvalidations(t *testing.T) {
	w := newWorld(t, itemsSchema)
	a, b := w.open(w.redis()), w.open(w.redis())
	a.read(readItem, 1).miss("tea")
	a.read(readItem, 2).miss("milk")
	time.Sleep(50 * time.Millisecond)
	if r := b.read(readItem, 1).shared("tea"); r.status.Age < 40*time.Millisecond || !r.status.ByKey {
		t.Fatal(r)
	}
	b.read(readItem, 2).shared("milk")

	a.exec(renameTea, "chai")
	w.open(w.redis()).read(readItem, 1).miss("chai") // the shared copy was invalid when the write returned
	b.follow("chai", readItem, 1)
	b.read(readItem, 2).hit("milk")

	// Another user by another host name is heard, but shares no results.
	admin := w.openDSN(w.pg.AdminDSN(w.name) + "&" + w.redis())
	equal(t, "a hit for another user", admin.read(readItem, 2).is("milk").status.Hit, false)
	admin.exec("UPDATE items SET name = 'cream' WHERE id = 2")
	b.follow("cream", readItem, 2)
	w.open(w.redis()+"&cache_name=other").read(readItem, 2).miss("cream")

	w.oracle().exec(renameTea, "mate")
	a.with(hints.Options{Refresh: hints.On}).read(readItem, 1).miss("mate")
	b.follow("mate", readItem, 1)
	equal(t, "the log", a.log.String()+b.log.String(), "")
}

func TestInvalidationCrossesProcesses(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h, child := w.open(w.redis()), w.spawn(w.redis())
	h.read(readNames).miss("tea milk")
	equal(t, "the child's answer", child(readNames)[:17], "level=2 same=true")
	child("UPDATE items SET name = 'chai' WHERE id = 1")
	h.follow("chai milk", readNames)
	child(readNames)
	h.exec("ALTER TABLE items ALTER name TYPE text USING upper(name)")
	eventually(t, "the child has heard", func() bool { return strings.Contains(child(readNames), "CHAI MILK") })
}

func TestPeersForgetTheCatalogAfterDDL(t *testing.T) {
	w := newWorld(t, itemsSchema)
	a, b := w.open(w.redis()), w.open(w.redis())
	b.exec(renameTea, "chai")
	b.warm(readOthers)
	a.exec("CREATE RULE r AS ON UPDATE TO items DO ALSO UPDATE others SET n = n + 1; UPDATE others SET n = 10")
	b.follow("10", readOthers)
	b.exec(renameTea, "mate")
	b.read(readOthers).miss("11")
}

func TestNodeStartsWhilePostgresIsDown(t *testing.T) {
	w := newBreakableWorld(t)
	a := w.open(w.redis())
	a.read(readItem, 1).miss("tea")
	a.read(expiring, 2).miss("milk")
	check(t, w.pg.Stop())

	b := w.open(w.redis())
	b.read(readItem, 1).shared("tea")
	equal(t, "the level", b.read(expiring, 2).stale("milk").status.Level, 2)

	check(t, a.cache.Purge(t.Context()))
	w.open(w.redis()).read(expiring, 2).fails()
	eventually(t, "the other node has purged", func() bool { return b.read(expiring, 2).err != nil })
}

func TestNotifyOffAndIgnoredMessages(t *testing.T) {
	w := newWorld(t, itemsSchema)
	a, b := w.open(w.redis()), w.open(w.redis())
	deaf := w.open(w.redis(), func(c *cachedpgx.Config) { c.Redis.IgnoreMessages = true })
	for _, h := range []*handle{b, deaf} {
		h.warm(readItem, 1)
		h.warm(readOthers)
	}
	a.exec("/* cache notify:off */ "+renameTea, "chai")
	a.exec("/* cache notify:async */ UPDATE others SET n = 1")
	b.follow("1", readOthers)
	b.read(readItem, 1).hit("tea")
	b.with(hints.Options{L1: hints.Off}).read(readItem, 1).miss("chai")
	deaf.read(readOthers).hit("0")
}

func TestTransactionNotifiesAsItsMostUrgentWrite(t *testing.T) {
	w := newWorld(t, itemsSchema+"CREATE TABLE marks AS SELECT 0 AS n")
	a, b := w.open(w.redis()), w.open(w.redis())
	const readMarks = "/* cache:1h */ SELECT n FROM marks"
	b.warm(readItem, 1)
	in, tx := a.begin(nil)
	in.exec(renameTea, "chai")
	in.exec("/* cache notify:off */ UPDATE others SET n = 1")
	check(t, tx.Commit())
	b.follow("chai", readItem, 1)

	// Writes without options go by those of the transaction.
	b.warm(readItem, 1)
	b.warm(readMarks)
	tx = must(a.db.BeginTx(cachedpgx.WithOptions(t.Context(), hints.Options{Notify: hints.Off}), nil))(t)
	must(tx.Exec(renameTea, "mate"))(t)
	check(t, tx.Commit())
	a.exec("UPDATE marks SET n = 1")
	b.follow("1", readMarks)
	b.read(readItem, 1).hit("chai")
}

func TestWriteCostsOneRoundTripAndEveryKeyExpires(t *testing.T) {
	w := newWorld(t, itemsSchema)
	server := own(servers.StartRedis())(t)
	wire := w.redisProxy(server)
	h := w.open(patientRedis+"redis://"+wire.Addr(), func(c *cachedpgx.Config) { c.Redis.IgnoreMessages, c.Redis.LockTTL = true, time.Second })
	h.exec("UPDATE items SET name = 'x'")
	for i := range 300 {
		h.read("/* cache:1h tags:secret$1 */ SELECT count(*) FROM items WHERE id > $1", i).miss(fmt.Sprint(max(2-i, 0)))
	}
	before := wire.RoundTrips()
	h.exec("UPDATE items SET name = 'y'")
	equal(t, "round trips to Redis", wire.RoundTrips()-before, 1)

	check(t, h.cache.Purge(t.Context()))
	keys := must(server.Do("KEYS", "*").StringSlice())(t)
	for _, key := range keys {
		if ttl := must(server.Do("TTL", key).Int())(t); ttl == -1 || !strings.HasPrefix(key, "cachedpgx:") || strings.Contains(key, "secret") {
			t.Fatalf("key %q has TTL %d", key, ttl)
		}
	}
	equal(t, "there are keys", len(keys) > 600, true)
}

func TestNodesConvergeAfterFaults(t *testing.T) {
	w := newWorld(t, itemsSchema)
	server := own(servers.StartRedis())(t)
	command := func(args ...any) func() error { return func() error { return server.Do(args...).Err() } }
	nothing := func() error { return nil }
	wireA, wireB := w.redisProxy(server), w.redisProxy(server)
	cut := func(p *proxy.Proxy) [2]func() error {
		return [2]func() error{func() error { p.Cut(); return nil }, func() error { p.Restore(); return nil }}
	}
	a, b := w.open("cache_max_lag=500ms&"+viaRedis(wireA)), w.open("cache_max_lag=500ms&"+viaRedis(wireB))
	for name, fault := range map[string][2]func() error{
		"killed, back empty":   {server.Kill, server.Start},
		"frozen":               {server.Freeze, server.Thaw},
		"flushed":              {command("FLUSHALL"), command("SCRIPT", "FLUSH")},
		"out of memory":        {command("CONFIG", "SET", "maxmemory", "1"), command("CONFIG", "SET", "maxmemory", "0")},
		"subscriptions killed": {command("CLIENT", "KILL", "TYPE", "pubsub"), nothing},
		"writer cut off":       cut(wireA),
		"reader cut off":       cut(wireB),
	} {
		t.Log(name)
		converge(a, b)
		b.read(readItem, 1)
		check(t, fault[0]())
		for i := range 5 {
			a.exec(renameTea, fmt.Sprint(name, i))
			a.read(readItem, 1).is(fmt.Sprint(name, i))
		}
		if name != "writer cut off" {
			b.follow(name+"4", readItem, 1)
		}
		check(t, fault[1]())
		b.follow(name+"4", readItem, 1)
		w.open(patientRedis+server.URL()).follow(name+"4", readItem, 1)
	}
	converge(a, b)
}

func TestRedisDownOrHangingAtStart(t *testing.T) {
	w := newWorld(t, itemsSchema)
	server := own(servers.StartRedis())(t)
	for _, fault := range [][2]func() error{{server.Kill, server.Start}, {server.Freeze, server.Thaw}} {
		check(t, fault[0]())
		// A client of the user's ignores deadlines unless it is told not to.
		users := own(redis.NewClient(&redis.Options{Addr: server.Addr(), ReadTimeout: time.Hour}), nil)(t)
		a, b := w.open("cache_redis="+server.URL()), w.open("", func(c *cachedpgx.Config) { c.Redis.Client = users })
		for _, h := range []*handle{a, b} {
			for i := range 100 {
				h.exec(renameTea, fmt.Sprint(i))
				h.read(readItem, 1).miss(fmt.Sprint(i))
			}
			// Each call that tries Redis counts an error, so the others have not waited for it.
			if s := h.cache.Stats(); !s.BreakerOpen || s.L2Errors > 100 || s.Queued == 0 || strings.Count(h.log.String(), "\n") > 9 {
				t.Fatalf("%+v", s)
			}
			if _, typed := errors.AsType[*cache.L2Error](h.with(hints.Options{Strict: hints.On}).read(readItem, 2).err); !typed {
				t.Error("a strict read hid the fault")
			}
			h.with(hints.Options{Strict: hints.On}).exec(renameTea, "committed")
		}
		check(t, fault[1]())
		converge(a, b)
		converge(b, a)
	}
}

func TestCloseFlushesTheQueue(t *testing.T) {
	w := newWorld(t, itemsSchema)
	wire := w.redisProxy(must(sharedRedis())(t))
	a := w.open(viaRedis(wire), func(c *cachedpgx.Config) { c.Redis.Faults.NoRecovery, c.CloseTimeout = true, time.Minute })
	b := w.open(w.redis())
	b.warm(readItem, 1)
	wire.Cut()
	a.exec(renameTea, "chai")
	wire.Restore()

	// The shared copy still looks valid, but not to the node that owes its invalidation.
	a.with(hints.Options{L2: hints.NoWrite, L2Hard: time.Minute}).read(readItem, 1).miss("chai")
	b.read(readItem, 1).hit("tea")
	check(t, a.db.Close())
	b.follow("chai", readItem, 1)
}

func TestCommitDuringCloseIsHeard(t *testing.T) {
	w := newWorld(t, itemsSchema)
	a, b := w.open(w.redis(), func(c *cachedpgx.Config) { c.CloseTimeout = time.Minute }), w.open(w.redis())
	b.warm(readItem, 1)
	in, tx := a.begin(nil)
	in.exec(renameTea, "chai")
	closed := make(chan error)
	go func() { closed <- a.db.Close() }()
	eventually(t, "the handle is closing", func() bool { return a.db.Ping() != nil })
	check(t, errors.Join(tx.Commit(), <-closed))
	b.follow("chai", readItem, 1)
}

func TestOldSnapshotBringsNothingBack(t *testing.T) {
	w := newWorld(t, itemsSchema)
	server := own(servers.StartRedis())(t)
	a := w.open(patientRedis + server.URL())
	a.read(readItem, 1).miss("tea")
	check(t, server.Do("SAVE").Err())
	a.exec(renameTea, "chai")
	check(t, server.Kill())
	check(t, server.Start())
	eventually(t, "the snapshot is loaded", func() bool { n, _ := server.Do("DBSIZE").Int(); return n > 3 })
	w.open(patientRedis+server.URL()).read(readItem, 1).miss("chai")
}

func TestEvictedVersionIsAMiss(t *testing.T) {
	w := newWorld(t, itemsSchema)
	server := own(servers.StartRedis("maxmemory 3mb", "maxmemory-policy allkeys-lru"))(t)
	h := w.open("cache_l1=off&" + patientRedis + server.URL())
	for _, pattern := range []string{"*}:t:*", "*}:all", "*}:purge"} {
		h.read(readItem, 1).is("tea")
		h.read(readItem, 1).is("tea").require(h.cache.Stats().L2Hits > 0, "a hit")
		for _, key := range must(server.Do("KEYS", pattern).StringSlice())(t) {
			check(t, server.Do("DEL", key).Err())
		}
		h.read(readItem, 1).miss("tea")
	}

	const padded = "/* cache:1h */ SELECT min(name), length(repeat('x', $1)), repeat('x', 8000) FROM items"
	for _, name := range []string{"a", "b"} {
		h.exec(renameTea, name)
		for i := range 600 {
			for _, n := range []int{i, 599 - i} {
				r := h.read(padded, n)
				r.require(strings.HasPrefix(r.text, name), name)
			}
		}
	}
	if info := must(server.Do("INFO", "stats").Text())(t); strings.Contains(info, "evicted_keys:0") {
		t.Error("nothing was evicted")
	}
}

// resender sends each pipeline twice, as go-redis does when it has lost the answer.
type resender struct{ between func() }

func (resender) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (resender) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (r resender) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if err := next(ctx, cmds); err != nil || !strings.HasPrefix(cmds[0].Name(), "eval") {
			return err
		}
		r.between()
		return next(ctx, cmds)
	}
}

func TestResentScriptRevivesNoVersion(t *testing.T) {
	server, tags := must(sharedRedis())(t), []string{"t"}
	client := own(redis.NewClient(&redis.Options{Addr: server.Addr()}), nil)(t)
	other := own(redisstore.New(redisstore.Config{URL: server.URL(), Name: t.Name()}))(t)
	var dropped string
	client.AddHook(resender{func() {
		dropped = must(other.Fetch(t.Context(), "k", tags, false))(t).TagVersions[0]
		check(t, other.Invalidate(t.Context(), cache.Invalidation{Tags: tags}))
	}})
	store := must(redisstore.New(redisstore.Config{Client: client, Name: t.Name()}))(t)
	if got := must(store.Fetch(t.Context(), "k", tags, false))(t).TagVersions[0]; dropped == "" || got == dropped {
		t.Fatalf("version %q was dropped, and %q was made", dropped, got)
	}
}

func TestForeignDataIsALoggedMiss(t *testing.T) {
	w := newWorld(t, itemsSchema)
	server := own(servers.StartRedis())(t)
	h := w.open("cache_max_result=1MB&" + patientRedis + server.URL())
	viaL2 := h.with(hints.Options{L1: hints.Off})
	viaL2.read(readItem, 1).miss("tea")
	entry := must(server.Do("KEYS", "*:e:*").StringSlice())(t)[0]
	const header = 39
	for i, damage := range []func(value string) []any{
		func(value string) []any { return []any{"SET", entry, value[:len(value)/2]} },
		func(value string) []any { return []any{"SET", entry, strings.Replace(value, "\x04tea", "\x04pea", 1)} },
		func(value string) []any { return []any{"SET", entry, value[:header] + "\x01\xdd\xff\xff\xff\xff"} },
		func(value string) []any { return []any{"SET", entry, value + strings.Repeat("x", 3<<20)} },
		func(string) []any { return []any{"SET", entry, "another program's"} },
		func(string) []any {
			return []any{"EVAL", "redis.call('DEL', KEYS[1]); return redis.call('LPUSH', KEYS[1], 'x')", 1, entry}
		},
	} {
		check(t, server.Do(damage(must(server.Do("GET", entry).Text())(t))...).Err())
		viaL2.read(readItem, 1).miss("tea")
		viaL2.read(readItem, 1).shared("tea")
		equal(t, "errors", h.cache.Stats().L2Errors, uint64(i+1))
	}
	for _, key := range must(server.Do("KEYS", "*}:*").StringSlice())(t) {
		check(t, errors.Join(server.Do("DEL", key).Err(), server.Do("LPUSH", key, "x").Err()))
	}
	viaL2.read(readItem, 1).miss("tea")

	channel := must(server.Do("PUBSUB", "CHANNELS").StringSlice())(t)[0]
	for _, message := range []string{"", "junk", "1 \x02", "99999999999999999999999 x"} {
		check(t, server.Do("PUBLISH", channel, message).Err())
	}
	eventually(t, "both faults are logged", func() bool {
		return strings.Contains(h.log.String(), "not ours") && strings.Contains(h.log.String(), "hearing")
	})
	converge(w.open(patientRedis+server.URL()), h)
}

func TestLockMakesAColdKeyCostOneExecution(t *testing.T) {
	w := newWorld(t, itemsSchema)
	gate := w.newGate()
	locking := func(ttl time.Duration) *handle {
		return w.open(w.redis(), func(c *cachedpgx.Config) { c.Redis.LockTTL = ttl })
	}
	gate.shut()
	var readings []<-chan reading
	for range 4 {
		h := locking(time.Minute)
		readings = append(readings, background(func() reading { return h.read("/* cache:1h */"+gatedItem, 1) }))
	}
	eventually(t, "all are at the lock", func() bool { return strings.Count(goroutines(), ").takeTurn") == 3 })
	gate.open()
	for _, r := range readings {
		(<-r).is("tea")
	}
	equal(t, "executions", w.wire.Executions("FROM items"), 1)

	// A holder that hangs costs one more.
	gate.shut()
	a, b := locking(300*time.Millisecond), locking(300*time.Millisecond)
	first := background(func() reading { return a.read("/* cache:1h */"+gatedItem, 2) })
	second := background(func() reading { return b.read("/* cache:1h */"+gatedItem, 2) })
	w.awaitBlocked(2)
	gate.open()
	(<-first).is("milk")
	(<-second).is("milk")
}

func TestCoreAloneOnRedis(t *testing.T) {
	type price struct{ Cents []int }
	ctx, url := t.Context(), must(sharedRedis())(t).URL()
	node := func() *cache.Cache[price] {
		store := own(redisstore.New(redisstore.Config{URL: url, Namespace: t.Name() + fmt.Sprint(databases.Load())}))(t)
		return own(cache.New(cache.Config[price]{
			Defaults: cache.Options{FailSafe: time.Hour, AllowStale: true, L2HardTimeout: time.Minute},
			L2:       cache.L2Config{Store: store, Backplane: store},
		}))(t)
	}
	get := func(c *cache.Cache[price]) string {
		value, info, err := c.Get(ctx, "tea", nil)
		return fmt.Sprint(value, info.Source, info.Stale, err)
	}
	databases.Add(1)
	a, b := node(), node()
	check(t, a.Set(ctx, "tea", price{[]int{4}}, nil))
	equal(t, "after Set", get(b), "{[4]} L2 false <nil>")
	check(t, a.Expire(ctx, "tea", nil))
	equal(t, "after Expire", get(node()), "{[4]} L2 true <nil>")
	check(t, a.Remove(ctx, "tea", nil))
	eventually(t, "the peer has removed it", func() bool { return strings.Contains(get(b), "not found") })

	_, _, err := a.GetOrLoad(ctx, "tea", func(_ context.Context, l *cache.Load[price]) (price, error) {
		l.Options.Tags = []string{"named late"}
		return price{[]int{5}}, nil
	}, nil)
	check(t, err)
	equal(t, "after a load", get(node()), "{[5]} L2 false <nil>")
	check(t, b.Invalidate(ctx, []string{"named late"}, nil))
	equal(t, "after Invalidate", get(node()), "{[5]} L2 true <nil>")
}
