package engine

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/keying"
)

// maxTallies bounds the statements that are counted apart: once for those with a
// hint, and once for all others, so that those cannot crowd them out.
const maxTallies = 1000

var seed = maphash.MakeSeed()

// stats holds an engine's counts. It is safe for concurrent use.
type stats struct {
	bypasses [Reasons]atomic.Uint64
	// seen holds a few bits of the latest reads that were not cached, to tell how many repeat.
	seen [4096]atomic.Uint32

	mu      sync.Mutex
	bySQL   map[string]*tally
	tallies []*tally // by their numbers; it only grows
	kinds   [2]int   // how many were made for statements without a hint, and with one
}

// tally holds the counts of statements that differ only in their constants and arguments.
type tally struct {
	hits, staleHits, misses atomic.Uint64
	bypasses                [Reasons]atomic.Uint64

	loads, firstLoads, outdatedLoads atomic.Uint64
	verified, mismatches             atomic.Uint64

	loadTime, directTime, shadowTime atomic.Int64
	queryTime                        average
	quickLoads                       atomic.Int32 // in a row, up to minQuickLoads

	// Of the reads that only the lack of a hint, of cache_tx or of both has kept from the cache.
	unhinted, inTransaction, unhintedInTransaction missedChances
	hinted                                         atomic.Bool // some call has asked for the cache

	sql    string // empty for the sum of all that found no room
	number writer
	read   bool

	mu         sync.Mutex
	outdatedBy map[writer]uint64
	saved      time.Duration // by the first savedHits hits
	savedHits  uint64
}

// A statement is quick once so many of its loads in a row have taken less than maxQuick.
const minQuickLoads, maxQuick = 32, 5 * time.Millisecond

// quick reports whether the cache's own work is a large part of a load, and a second load costs little.
func (t *tally) quick() bool { return t.quickLoads.Load() >= minQuickLoads }

func (t *tally) countLoad(took time.Duration) {
	t.loads.Add(1)
	if t.loadTime.Add(int64(took)); took > maxQuick {
		t.quickLoads.Store(0)
	} else if !t.quick() {
		t.quickLoads.Add(1)
	}
}

type missedChances struct{ calls, repeats atomic.Uint64 }

func (s *stats) tallyFor(masked string, read, hinted bool) *tally {
	s.mu.Lock()
	defer s.mu.Unlock()
	kind := &s.kinds[0]
	if hinted {
		kind = &s.kinds[1]
	}
	if s.bySQL[masked] == nil && *kind >= maxTallies {
		if masked = ""; !read {
			return nil
		}
	}
	t := s.bySQL[masked]
	if t == nil {
		if s.bySQL == nil {
			s.bySQL = map[string]*tally{}
		}
		t = &tally{sql: masked, read: read, number: firstStatement + writer(len(s.tallies))}
		s.bySQL[masked], s.tallies = t, append(s.tallies, t)
		*kind++
	}
	return t
}

func (s *stats) all() []*tally {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tallies
}

// report counts how a call was answered, and tells its caller.
func (s *stats) report(call *Call, status *Status) {
	if call.status != nil {
		call.status.set(*status)
	}
	switch t := call.query.tally; {
	case status.Bypass != NotBypassed:
		if s.bypasses[status.Bypass].Add(1); t != nil {
			t.bypasses[status.Bypass].Add(1)
		}
	case status.Stale:
		t.staleHits.Add(1)
	case status.Hit:
		t.hits.Add(1)
	default:
		t.misses.Add(1)
	}
}

// noteChance counts a read that could have been cached, and whether it repeats a recent one.
func (s *stats) noteChance(c *Conn, call *Call, chances *missedChances) {
	const maxArgs = 16 // to key more would cost the read too much
	if len(call.params) > maxArgs {
		return
	}
	key, err := c.keys.Key(&noDigest, nil, call.params)
	if err != nil {
		return
	}
	hash := maphash.Bytes(seed, key) ^ call.query.id
	if chances.calls.Add(1); s.seen[hash%uint64(len(s.seen))].Swap(uint32(hash>>32)) == uint32(hash>>32) {
		chances.repeats.Add(1)
	}
}

var noDigest keying.Digest

// timeSaved estimates what the hits would have cost PostgreSQL. It never falls.
func (t *tally) timeSaved() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	hits := t.hits.Load()
	t.saved, t.savedHits = t.saved+time.Duration(hits-t.savedHits)*t.queryTime.get(), hits
	return t.saved + time.Duration(t.shadowTime.Load())
}

// average follows the recent values of a duration. Of two concurrent values it may lose one.
type average struct{ nanos atomic.Int64 }

func (a *average) add(d time.Duration) {
	if was := a.get(); was > 0 {
		d = was + (min(d, 16*was)-was)/8 // one hang must not count for long
	}
	a.nanos.Store(int64(max(d, 1)))
}

func (a *average) get() time.Duration { return time.Duration(a.nanos.Load()) }
