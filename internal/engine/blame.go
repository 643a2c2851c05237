package engine

import (
	"hash/maphash"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/cachedpgx/cachedpgx/internal/marked"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// writer is the number of a statement's tally, or one of the sources before those.
type writer uint16

const (
	byNobodyKnown writer = iota
	byPeer
	byWatch
	firstStatement
)

var sources = [firstStatement]string{"other invalidations", "another node", "a write that the watch has announced"}

// writers says which statements have made some changes.
type writers struct {
	last writer
	// tables holds the last writer of each of the first few tables.
	tables [4]struct {
		family string
		by     writer
	}
}

func (w *writers) add(q *query, families []string) {
	if q.tally == nil {
		return
	}
	w.last = q.tally.number
	for _, family := range families {
		for i := range w.tables {
			if t := &w.tables[i]; t.family == family || t.family == "" {
				t.family, t.by = family, w.last
				break
			}
		}
	}
}

func (w *writers) of(tag string) writer {
	for _, t := range w.tables {
		if before, found := strings.CutSuffix(tag, t.family); found && t.family != "" && strings.HasSuffix(before, ":") {
			return t.by
		}
	}
	return w.last
}

// blame remembers who has last invalidated each tag, for statistics and for
// guesses at what is worth learning. Tags displace each other in a table of fixed
// size, so it is right only on the whole.
type blame struct {
	clock atomic.Uint32
	all   atomic.Uint64
	slots [8192]atomic.Uint64
}

// A slot holds, from the top, the clock, some bits of the tag's hash, and the writer.
const clockShift, hashBits, writerBits = 32, 0xffff_0000, 0xffff

func (b *blame) slot(hash uint64) *atomic.Uint64 { return &b.slots[hash%uint64(len(b.slots))] }

// note records an invalidation. A marked tag counts for the reads that have its
// plain tag. A plain one counts for those with any mark too, which look under the next hash.
func (b *blame) note(outdated []string, all bool, by *writers) {
	now := uint64(b.clock.Add(1)) << clockShift
	if all {
		b.all.Store(now | uint64(by.last))
	}
	for _, tag := range outdated {
		plain, isMarked := marked.Plain(tag)
		hash := maphash.String(seed, plain)
		entry := now | hash&hashBits | uint64(by.of(plain))
		if b.slot(hash).Store(entry); !isMarked && strings.HasPrefix(tag, "t:") {
			b.slot(hash + 1).Store(entry)
		}
	}
}

// latest returns the slot of the last invalidation of any of some tags, or zero.
func (b *blame) latest(list []string) (latest uint64) {
	for _, tag := range list {
		plain, isMarked := marked.Plain(tag)
		hash := maphash.String(seed, plain)
		slot := b.slot(hash)
		if isMarked {
			slot = b.slot(hash + 1)
		}
		if entry := slot.Load(); entry&hashBits == hash&hashBits {
			latest = max(latest, entry)
		}
	}
	return latest
}

// culprit returns who has most likely outdated a result.
func (b *blame) culprit(d *tags.Dependencies, users []string) writer {
	return writer(max(b.cause(d), b.latest(users)) & writerBits)
}

// wasByValue reports whether the invalidation that has most likely outdated a
// result has named one of the values that the result depends on.
func (b *blame) wasByValue(d *tags.Dependencies) bool {
	cause, named := b.cause(d), b.latest(slices.DeleteFunc(slices.Clone(d.All()), func(tag string) bool { return !tags.NamesValue(tag) }))
	return cause != 0 && named>>clockShift == cause>>clockShift
}

// cause returns the slot of the last invalidation that has met some dependencies, or zero.
func (b *blame) cause(d *tags.Dependencies) uint64 {
	latest := max(b.all.Load(), b.latest(d.Tags))
	for _, condition := range d.Conditions {
		// Later writes may have met single lists. The list that has been quiet longest names the one that met all.
		met := ^uint64(0)
		for _, list := range condition {
			met = min(met, b.latest(list))
		}
		latest = max(latest, met)
	}
	return latest
}

// maxWriters bounds the writers that are counted for one read.
const maxWriters = 16

func (t *tally) outdated(by writer) {
	t.outdatedLoads.Add(1)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.outdatedBy == nil {
		t.outdatedBy = map[writer]uint64{}
	} else if t.outdatedBy[by] == 0 && len(t.outdatedBy) >= maxWriters {
		by = byNobodyKnown
	}
	t.outdatedBy[by]++
}
