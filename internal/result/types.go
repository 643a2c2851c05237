package result

import (
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgtype"
)

// Types lends out pgx's type map, which is not safe for concurrent use, for
// decoding that happens away from any connection. The zero value has pgx's
// standard types.
type Types struct {
	custom atomic.Pointer[pgtype.Map]
	mu     sync.Mutex // held while custom is in use
}

var standardMaps = sync.Pool{New: func() any { return pgtype.NewMap() }}

// Adopt makes m the map in use. Nothing else may use m afterwards.
func (t *Types) Adopt(m *pgtype.Map) { t.custom.Store(m) }

// Adopted reports whether Adopt has been called.
func (t *Types) Adopted() bool { return t.custom.Load() != nil }

func (t *Types) with(use func(*pgtype.Map) error) error {
	if m := t.custom.Load(); m != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		return use(m)
	}
	m := standardMaps.Get().(*pgtype.Map)
	defer standardMaps.Put(m)
	return use(m)
}
