package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/cachedpgx/cachedpgx/integration/internal/proxy"
	"github.com/cachedpgx/cachedpgx/integration/internal/servers"
)

// soak is one run.
type soak struct {
	seed       uint64
	faults     int
	operations int64
	sabotage   string

	pg       *servers.Postgres
	redis    *servers.Redis
	truth    *sql.DB
	children []*child
}

// child is a node as the run sees it. It has its own links to the servers, so
// that it can be cut off alone.
type child struct {
	cmd             *exec.Cmd
	in              io.WriteCloser
	out             *json.Decoder
	history         string
	pgLink, redLink *proxy.Proxy
}

func (s *soak) run() (*verdict, error) {
	dir, err := os.MkdirTemp("", "cachedpgx-soak-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }() // it is only scratch
	if err := s.start(dir); err != nil {
		return nil, err
	}
	v := &verdict{faults: map[string]int{}, broken: map[string]*breach{}}
	started := time.Now()

	// The first measure is taken when pools and memos have filled.
	if _, err := s.tell("work"); err != nil {
		return nil, err
	}
	time.Sleep(2 * time.Second)
	before, err := s.converge(v)
	if err != nil {
		return nil, err
	}
	if err := s.torment(v); err != nil {
		return nil, err
	}
	after, err := s.converge(v)
	if err != nil {
		return nil, err
	}
	v.took = time.Since(started)
	v.checkGrowth(before, after)

	var histories []string
	for _, c := range s.children {
		err, histories = errors.Join(err, c.in.Close(), c.cmd.Wait()), append(histories, c.history)
		c.pgLink.Close()
		c.redLink.Close()
	}
	return v, errors.Join(err, v.checkHistories(s.truth, histories), s.truth.Close(), s.pg.Close(), s.redis.Close())
}

func (s *soak) start(dir string) (err error) {
	if s.pg, err = servers.StartPostgres(); err != nil {
		return err
	}
	if s.redis, err = servers.StartRedis(); err != nil {
		return err
	}
	if s.truth, err = sql.Open("pgx", servers.DSN(s.pg.Addr(), "soak", "soak")); err != nil {
		return err
	}
	if err := s.pg.NewDatabase("soak"); err != nil {
		return err
	}
	_, err = s.truth.Exec(schema)
	for number := 0; number < nodes && err == nil; number++ {
		err = s.spawn(number, filepath.Join(dir, fmt.Sprint(number)))
	}
	return err
}

func (s *soak) spawn(number int, history string) error {
	pgLink, pgErr := proxy.New(s.pg.Addr())
	redLink, redErr := proxy.New(s.redis.Addr())
	if err := errors.Join(pgErr, redErr); err != nil {
		return err
	}
	text, jsonErr := json.Marshal(orders{
		Number: number, Seed: s.seed, History: history, Sabotage: s.sabotage,
		DSN: servers.DSN(pgLink.Addr(), "soak", "soak") + "&cache_redis=redis://" + redLink.Addr(),
	})
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), ordersVariable+"="+string(text)), os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	s.children = append(s.children, &child{cmd, in, json.NewDecoder(out), history, pgLink, redLink})
	return errors.Join(jsonErr, inErr, outErr, cmd.Start())
}

// tell gives all nodes an order and returns their answers.
func (s *soak) tell(order string) ([]state, error) {
	states := make([]state, len(s.children))
	for i, c := range s.children {
		if _, err := fmt.Fprintln(c.in, order); err != nil {
			return nil, err
		}
		if err := c.out.Decode(&states[i]); err != nil {
			return nil, fmt.Errorf("node %d: %w", i, err)
		}
	}
	return states, nil
}

type fault struct {
	name       string
	begin, end func() error
}

func (s *soak) faultsOf(c *child) (onPostgres, onRedis []fault) {
	never := func(do func()) func() error { return func() error { do(); return nil } }
	nothing := never(func() {})
	return []fault{
			{"PostgreSQL killed", s.pg.Kill, s.pg.Start},
			{"PostgreSQL frozen", s.pg.Freeze, s.pg.Thaw},
			{"PostgreSQL cut off", never(c.pgLink.Cut), never(c.pgLink.Restore)},
			{"PostgreSQL connections dropped", never(c.pgLink.DropConnections), nothing},
		}, []fault{
			{"Redis killed", s.redis.Kill, s.redis.Start},
			{"Redis frozen", s.redis.Freeze, s.redis.Thaw},
			{"Redis cut off", never(c.redLink.Cut), never(c.redLink.Restore)},
			{"Redis flushed", func() error { return s.redis.Do("FLUSHALL").Err() }, nothing},
		}
}

// torment lets the nodes work through the faults, a quarter of them in pairs,
// and then on until they have done enough.
func (s *soak) torment(v *verdict) error {
	random := rand.New(rand.NewPCG(s.seed, 0))
	pause := func(from, to int) { time.Sleep(time.Duration(from+random.IntN(to-from)) * time.Millisecond) }
	for done, giveUp := 0, time.Now().Add(time.Hour); time.Now().Before(giveUp); pause(500, 1500) {
		states, err := s.tell("work")
		var operations int64
		for _, st := range states {
			operations += st.Operations
		}
		if err != nil || done >= s.faults && operations >= s.operations {
			return err
		} else if done >= s.faults {
			continue
		}

		onPostgres, onRedis := s.faultsOf(s.children[random.IntN(nodes)])
		chosen := []fault{onPostgres[random.IntN(len(onPostgres))], onRedis[random.IntN(len(onRedis))]}
		if one := random.IntN(2); random.IntN(4) > 0 {
			chosen = chosen[one : one+1]
		}
		for _, f := range chosen {
			err = errors.Join(err, f.begin())
			v.faults[f.name]++
			done++
		}
		pause(100, 3500)
		for _, f := range chosen {
			err = errors.Join(err, f.end())
		}
		if err != nil {
			return err
		}
	}
	return errors.New("the nodes have not done their work in an hour")
}

// usage is what a node at rest holds.
type usage struct {
	state
	connections int
}

// converge stops the work and waits until every node reads what PostgreSQL has.
// It does not wait for results to expire.
func (s *soak) converge(v *verdict) (usages []usage, err error) {
	for deadline := time.Now().Add(lifetime / 2); ; time.Sleep(100 * time.Millisecond) {
		states, err := s.tell("rest")
		if err != nil {
			return nil, err
		}
		var want []int64
		if err := servers.Await(func(context.Context) (err error) {
			want, err = column(s.truth, "SELECT n FROM counters ORDER BY id")
			return err
		}); err != nil {
			return nil, err
		}
		agree := !slices.ContainsFunc(states, func(st state) bool { return !slices.Equal(st.Values, slices.Repeat(want, len(queries))) })
		if !agree && time.Now().Before(deadline) {
			continue
		} else if !agree {
			v.breach("no convergence", "the nodes do not read what PostgreSQL has")
		}
		for i, c := range s.children {
			usages = append(usages, usage{states[i], c.pgLink.Connections() + c.redLink.Connections()})
		}
		return usages, nil
	}
}

func column(db *sql.DB, query string) (values []int64, err error) {
	found, err := db.Query(query)
	if err != nil {
		return nil, err
	}
	defer found.Close()
	for found.Next() && err == nil {
		values = append(values, 0)
		err = found.Scan(&values[len(values)-1])
	}
	return values, errors.Join(err, found.Err())
}
