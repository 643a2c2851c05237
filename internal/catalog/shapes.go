package catalog

import (
	"encoding/json"
	"fmt"
	"hash/fnv"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/cachedpgx/cachedpgx/internal/extent"
)

// digest stands for a definition. Nodes compare it through Redis, so it depends
// on nothing but what the server has said.
type digest uint64

func digestOf(text string) digest {
	h := fnv.New64a()
	_, _ = h.Write([]byte(text)) // it cannot fail
	return digest(h.Sum64() ^ h.Sum64()>>32)
}

// UnmarshalJSON reads a string, and keeps only its digest.
func (d *digest) UnmarshalJSON(data []byte) error {
	var text string
	err := json.Unmarshal(data, &text)
	*d = digestOf(text)
	return err
}

func (t *tree) shape() digest {
	if t == nil {
		return 0
	}
	return t.digest
}

// shape covers what decides the columns and rows that a read of r gives.
func (r *relation) shape() digest {
	return digestOf(fmt.Sprint(r.OID, r.Types, r.Query.shape(), r.Policies.shape(), slices.Sorted(slices.Values(r.Children))))
}

func (f *function) shape() digest {
	return digestOf(fmt.Sprint(f.OID, f.Atomic.shape(), f.Source))
}

var seed = maphash.MakeSeed()

func fingerprint(p *Plan) uint64 {
	sum := maphash.String(seed, fmt.Sprintf("%d %d %q %q", p.Shape, p.Flags, p.ReadFamilies, p.Indirect))
	seen := map[*extent.Schema]bool{nil: true}
	var add func(*extent.Schema)
	add = func(schema *extent.Schema) {
		if seen[schema] {
			return
		}
		seen[schema] = true
		for name, r := range schema.Relations {
			if r != nil {
				sum += maphash.Comparable(seed, [...]string{name.Schema, name.Name, r.Family(), r.Layout(), r.Definition, fmt.Sprint(r.Plain, r.Secured)})
				add(r.Names)
			}
		}
	}
	add(p.Schema)
	return sum
}

// shapes remembers relations beyond the lifetime of a memo, to notice other
// programs' migrations.
type shapes struct {
	mu     sync.Mutex
	byName map[string]digest
}

const maxShapes = 50_000

// update returns the families of the relations that are no longer as they were.
func (s *shapes) update(relations map[oid]*relation) (changed []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName == nil || len(s.byName) > maxShapes {
		s.byName = map[string]digest{}
	}
	for _, r := range relations {
		if r == nil {
			continue
		}
		shape := r.shape()
		if was, known := s.byName[r.qualified()]; known && was != shape {
			changed = append(changed, r.family())
		}
		s.byName[r.qualified()] = shape
	}
	return changed
}

func (s *shapes) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byName = nil
}
