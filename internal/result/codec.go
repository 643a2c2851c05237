package result

import (
	"fmt"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/cachedpgx/cachedpgx/internal/pack"
)

// format is the version of the stored form. docs/formats.md describes it.
const format = 1

// maxColumns is PostgreSQL's limit on the columns of a result.
const maxColumns = 1664

// Codec stores a Result as PostgreSQL's own bytes, so that each process
// decodes them as pgx would there: in its time zone, with its types.
type Codec struct{ Types *Types }

// Encode implements cache.Codec.
func (Codec) Encode(r *Result) ([]byte, error) {
	size := 16 + 32*len(r.columns)
	for _, page := range r.pages {
		size += len(page) + 5
	}
	w := pack.NewWriter(format, size)
	w.Int(int64(r.Traits))
	w.Len(len(r.columns))
	for _, c := range r.columns {
		w.Len(5)
		w.String(c.name)
		w.String(c.typeName)
		w.Int(int64(c.oid))
		w.Int(int64(c.modifier))
		w.Int(int64(c.format))
	}
	w.Int(int64(r.rows))
	w.Strings(r.pages)
	return w.Done(), nil
}

// Decode implements cache.Codec.
func (c Codec) Decode(data []byte) (*Result, error) {
	in := pack.NewReader(format, data)
	r := &Result{Traits: uint32(in.Int())}
	columns := in.Len()
	if columns > maxColumns {
		return nil, errDamaged
	}
	described := make([]column, 0, 16)
	for range columns {
		if in.Len() != 5 {
			return nil, errDamaged
		}
		described = append(described, column{in.String(), in.String(), uint32(in.Int()), int32(in.Int()), int16(in.Int())})
	}
	r.shape = shapeOf(described)
	rows := in.Int()
	if rows < 0 || columns > 0 && rows > int64(len(data)/columns) { // a cell takes a byte at least
		return nil, errDamaged
	}

	err := c.Types.with(func(m *pgtype.Map) error {
		b := newBuilder(m, r, int(rows))
		for range in.Len() {
			if err := b.addPage(in.Bytes()); err != nil {
				return err
			}
		}
		b.finish()
		return in.Done()
	})
	if columns == 0 {
		r.rows = int(rows)
	}
	if err == nil && r.rows != int(rows) {
		err = errDamaged
	}
	if err != nil {
		return nil, fmt.Errorf("reading a result: %w", err)
	}
	return r, nil
}
