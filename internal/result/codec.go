package result

import (
	"database/sql/driver"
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
	for i, c := range r.columns {
		w.Len(5)
		w.String(r.names[i])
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
	r.columns, r.names = make([]column, columns), make([]string, columns)
	for i := range columns {
		if in.Len() != 5 {
			return nil, errDamaged
		}
		r.names[i] = in.String()
		r.columns[i] = column{typeName: in.String(), oid: uint32(in.Int()), modifier: int32(in.Int()), format: int16(in.Int())}
	}
	rows := in.Int()
	if rows < 0 || columns > 0 && rows > int64(len(data)/columns) { // a cell takes a byte at least
		return nil, errDamaged
	}
	r.values = make([]driver.Value, 0, int(rows)*columns)

	err := c.Types.with(func(m *pgtype.Map) error {
		b := newBuilder(m, r)
		for range in.Len() {
			if err := b.addPage(in.Bytes()); err != nil {
				return err
			}
		}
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
