package result

import (
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgtype"
)

// decoder turns a cell into the value that pgx's database/sql driver gives.
type decoder struct {
	decode func(src []byte) (driver.Value, error) // nil for text, which needs no decoding
	boxed  int                                    // bytes that a value takes outside its slot
	bytes  bool                                   // values are byte slices
}

// through scans with pgx's codec into a T, and converts that.
func through[T any](m *pgtype.Map, c column, boxed int, convert func(T) (driver.Value, error)) decoder {
	target := new(T)
	plan := m.PlanScan(c.oid, c.format, target)
	return decoder{boxed: boxed, decode: func(src []byte) (driver.Value, error) {
		if err := plan.Scan(src, target); err != nil {
			return nil, err
		}
		return convert(*target)
	}}
}

func same[T bool | int64 | float64 | string | []byte](v T) (driver.Value, error) { return v, nil }

func widen[T int16 | int32](v T) (driver.Value, error) { return int64(v), nil }

func newDecoder(m *pgtype.Map, c column) decoder {
	switch c.oid {
	case pgtype.BoolOID:
		return through(m, c, 0, same[bool])
	case pgtype.Int2OID:
		return through(m, c, 8, widen[int16])
	case pgtype.Int4OID:
		return through(m, c, 8, widen[int32])
	case pgtype.Int8OID:
		return through(m, c, 8, same[int64])
	case pgtype.OIDOID, pgtype.XIDOID, pgtype.CIDOID:
		return through(m, c, 8, pgtype.Uint32.Value)
	case pgtype.Float4OID:
		return through(m, c, 8, func(v float32) (driver.Value, error) { return float64(v), nil })
	case pgtype.Float8OID:
		return through(m, c, 8, same[float64])
	case pgtype.DateOID:
		return through(m, c, 24, pgtype.Date.Value)
	case pgtype.TimestampOID:
		return through(m, c, 24, pgtype.Timestamp.Value)
	case pgtype.TimestamptzOID:
		return through(m, c, 24, pgtype.Timestamptz.Value)
	case pgtype.ByteaOID, pgtype.JSONOID, pgtype.JSONBOID, pgtype.XMLOID:
		d := through(m, c, 32, same[[]byte])
		d.bytes = true
		return d
	}
	if c.format == pgtype.TextFormatCode {
		return decoder{boxed: 16}
	}
	return through(m, c, 16, same[string])
}

// builder fills a Result page by page.
type builder struct {
	*Result
	decoders []decoder
}

// What a Result, a column and a page cost beyond their contents.
const (
	resultOverhead = 160
	columnOverhead = 56
	pageOverhead   = 32
	slotSize       = 16
)

func newBuilder(m *pgtype.Map, r *Result) builder {
	b := builder{Result: r, decoders: make([]decoder, len(r.columns))}
	r.size = resultOverhead
	for i, c := range r.columns {
		if b.decoders[i] = newDecoder(m, c); b.decoders[i].bytes {
			r.mutable = append(r.mutable, i)
		}
		r.size += columnOverhead + len(r.names[i])
	}
	return b
}

var errDamaged = errors.New("the rows do not fit their columns")

// addPage decodes the rows of a page. After an error the result ends before
// the row at fault.
func (b builder) addPage(page []byte) error {
	if len(page) == 0 {
		return nil
	}
	if len(b.decoders) == 0 {
		return errDamaged
	}
	text := string(page)
	b.pages = append(b.pages, text)
	b.size += pageOverhead + allocated(len(page))
	for pos := 0; pos < len(page); b.rows++ {
		for i := range b.decoders {
			start, length, ok := cell(page[pos:])
			if !ok {
				return errDamaged
			}
			start += pos
			pos = start + max(length, 0)

			var value driver.Value
			switch d := &b.decoders[i]; {
			case length < 0:
			case d.decode == nil:
				value = text[start:pos]
				b.size += d.boxed
			default:
				var err error
				if value, err = d.decode(page[start:pos:pos]); err != nil {
					return fmt.Errorf("convert field %d failed: %w", i, err)
				}
				if b.size += d.boxed; d.bytes {
					b.size += allocated(length)
				}
			}
			b.values = append(b.values, value)
			b.size += slotSize
		}
	}
	return nil
}

// allocated allows for the rounding up of Go's allocator.
func allocated(n int) int { return n + min(n/8, 4<<10) }
