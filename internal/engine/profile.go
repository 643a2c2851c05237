package engine

import (
	"cmp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

// Stats is cachedpgx.Stats, which describes the fields.
type Stats struct {
	cache.Stats
	Bypasses             map[Reason]uint64
	Verified, Mismatches uint64
	TimeSaved            time.Duration
}

// StatementStats is cachedpgx.StatementStats.
type StatementStats struct {
	SQL                               string
	Hits, StaleHits, Misses, Bypasses uint64
	Loads                             uint64
	LoadTime                          time.Duration
	ShadowHits, Verified, Mismatches  uint64
	Time, TimeSaved                   time.Duration
}

// Calls is cachedpgx.StatementStats.Calls.
func (s StatementStats) Calls() uint64 { return s.Hits + s.StaleHits + s.Misses + s.Bypasses }

// Profile is cachedpgx.Profile.
type Profile struct {
	StatementStats
	Read          bool
	BypassReasons map[Reason]uint64
	InvalidatedBy []InvalidationSource
	Advice        []string
}

// InvalidationSource is cachedpgx.InvalidationSource.
type InvalidationSource struct {
	SQL, Source string
	Loads       uint64
}

// Stats returns the engine's counts.
func (e *Engine) Stats() Stats {
	s := Stats{Stats: e.results.Stats(), Bypasses: nonZero(&e.stats.bypasses)}
	for _, t := range e.stats.all() {
		s.Verified, s.Mismatches, s.TimeSaved = s.Verified+t.verified.Load(), s.Mismatches+t.mismatches.Load(), s.TimeSaved+t.timeSaved()
	}
	return s
}

func nonZero(counters *[Reasons]atomic.Uint64) map[Reason]uint64 {
	counts := map[Reason]uint64{}
	for reason := range Reasons {
		if n := counters[reason].Load(); n > 0 {
			counts[reason] = n
		}
	}
	return counts
}

// Profiles describes each statement that has been called, the most called first.
// It leaves out the advice unless that is asked for.
func (e *Engine) Profiles(withAdvice bool) (profiles []Profile) {
	tallies := e.stats.all()
	for _, t := range tallies {
		if p := t.profile(tallies); p.Calls() > 0 {
			if withAdvice {
				p.Advice = e.advise(t, &p)
			}
			profiles = append(profiles, p)
		}
	}
	slices.SortFunc(profiles, func(a, b Profile) int {
		return cmp.Or(cmp.Compare(b.Calls(), a.Calls()), strings.Compare(a.SQL, b.SQL))
	})
	return profiles
}

func (t *tally) profile(all []*tally) Profile {
	p := Profile{Read: t.read, BypassReasons: nonZero(&t.bypasses), StatementStats: StatementStats{
		SQL: t.sql, Hits: t.hits.Load(), StaleHits: t.staleHits.Load(), Misses: t.misses.Load(),
		Loads: t.loads.Load(), LoadTime: time.Duration(t.loadTime.Load()),
		Verified: t.verified.Load(), Mismatches: t.mismatches.Load(), TimeSaved: t.timeSaved(),
	}}
	for _, n := range p.BypassReasons {
		p.Bypasses += n
	}
	p.ShadowHits, p.Time = p.BypassReasons[BypassShadow], p.LoadTime+time.Duration(t.directTime.Load())

	t.mu.Lock()
	defer t.mu.Unlock()
	for w, loads := range t.outdatedBy {
		if i := int(w) - int(firstStatement); i < 0 {
			p.InvalidatedBy = append(p.InvalidatedBy, InvalidationSource{Source: sources[w], Loads: loads})
		} else if i < len(all) {
			p.InvalidatedBy = append(p.InvalidatedBy, InvalidationSource{SQL: all[i].sql, Loads: loads})
		}
	}
	slices.SortFunc(p.InvalidatedBy, func(a, b InvalidationSource) int {
		return cmp.Or(cmp.Compare(b.Loads, a.Loads), strings.Compare(a.SQL+a.Source, b.SQL+b.Source))
	})
	return p
}
