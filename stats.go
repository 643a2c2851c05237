package cachedpgx

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

// Stats holds a cache's counts since it was opened, and its present state.
type Stats struct {
	cache.Stats

	// Bypasses counts the statements that did not go through the cache.
	Bypasses map[Reason]uint64
}

// StatementStats holds the counts of reads that ask for the cache and differ
// only in their constants and arguments.
type StatementStats struct {
	// SQL is the statement with ? for its constants. It is empty for the sum of
	// all statements after the first 1,000.
	SQL string

	Hits, StaleHits, Misses, Bypasses uint64

	// Loads counts the executions for the cache, and LoadTime is their total.
	Loads    uint64
	LoadTime time.Duration
}

const maxStatements = 1000

type stats struct {
	bypasses [reasons]atomic.Uint64

	mu         sync.Mutex
	statements map[string]*statementStats
}

type statementStats struct {
	sql                                      string
	hits, staleHits, misses, bypasses, loads atomic.Uint64
	loadTime                                 atomic.Int64
}

func (s *stats) forStatement(masked string) *statementStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.statements == nil {
		s.statements = map[string]*statementStats{}
	}
	if s.statements[masked] == nil && len(s.statements) >= maxStatements {
		masked = ""
	}
	if s.statements[masked] == nil {
		s.statements[masked] = &statementStats{sql: masked}
	}
	return s.statements[masked]
}

// report counts how a call was answered, and tells its caller.
func (c *Connector) report(call *call, status Status) {
	if call.status != nil {
		call.status.set(status)
	}
	switch q := call.query; {
	case status.Bypass != NotBypassed:
		c.stats.bypasses[status.Bypass].Add(1)
		if call.policy.bypass == NotBypassed {
			c.identify(q)
			q.stats.bypasses.Add(1)
		}
	case status.Stale:
		q.stats.staleHits.Add(1)
	case status.Hit:
		q.stats.hits.Add(1)
	default:
		q.stats.misses.Add(1)
	}
}

// Stats returns the cache's statistics.
func (c *Cache) Stats() Stats {
	s := Stats{Stats: c.connector.results.Stats(), Bypasses: map[Reason]uint64{}}
	for reason := range reasons {
		if n := c.connector.stats.bypasses[reason].Load(); n > 0 {
			s.Bypasses[reason] = n
		}
	}
	return s
}

// Statements returns the counts for each statement that has asked for the
// cache, the most called first. They show which hints pay and which never hit.
func (c *Cache) Statements() []StatementStats {
	s := &c.connector.stats
	s.mu.Lock()
	all := make([]StatementStats, 0, len(s.statements))
	for _, st := range s.statements {
		all = append(all, StatementStats{
			SQL: st.sql, Hits: st.hits.Load(), StaleHits: st.staleHits.Load(), Misses: st.misses.Load(),
			Bypasses: st.bypasses.Load(), Loads: st.loads.Load(), LoadTime: time.Duration(st.loadTime.Load()),
		})
	}
	s.mu.Unlock()
	calls := func(st StatementStats) uint64 { return st.Hits + st.StaleHits + st.Misses + st.Bypasses }
	slices.SortFunc(all, func(a, b StatementStats) int {
		return cmp.Or(cmp.Compare(calls(b), calls(a)), strings.Compare(a.SQL, b.SQL))
	})
	return all
}
