package result

import (
	"database/sql/driver"
	"reflect"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

// block is some rows of a page, which are decoded a column at a time.
type block struct {
	page   []byte
	text   string          // a copy of the page for strings to point into, if it is kept
	copies strings.Builder // or else where they are copied to

	rows, width int
	cells       []span         // row by row
	values      []driver.Value // where they go
}

// span is the place of a cell in its page. For NULL, end is before start.
type span struct{ start, end int32 }

func (b *block) bytes(c span) []byte { return b.page[c.start:c.end:c.end] }

func (b *block) string(c span) string {
	if b.text != "" {
		return b.text[c.start:c.end]
	}
	size := int(c.end - c.start)
	if b.copies.Cap()-b.copies.Len() < size {
		b.copies.Reset()
		b.copies.Grow(max(size, pageSize/4))
	}
	b.copies.Write(b.bytes(c))
	return b.copies.String()[b.copies.Len()-size:]
}

// Go allocates for each interface value, which would be most of the cost of
// decoding. But the elements of an array that is itself boxed can be boxed where
// they are, so a column of a block takes one allocation, if it has enough rows.
const (
	blockRows   = 16
	minBatching = blockRows / 2
)

// decoder turns a column of a block into the values that pgx's database/sql
// driver gives. With an error, it ends the block before the row at fault.
type decoder func(b *block, column int) error

type boxable interface {
	int64 | float64 | string | time.Time
}

// cellDecoder makes a T of a cell, or returns another value instead.
type cellDecoder[T boxable] func(*block, span) (value T, instead driver.Value, err error)

func (decode cellDecoder[T]) column(b *block, column int) error {
	var batch [blockRows]T
	var slots [blockRows]int
	n, batching := 0, b.rows >= minBatching
	var failure error
	for row, i := 0, column; row < b.rows; row, i = row+1, i+b.width {
		c := b.cells[i]
		if c.end < c.start {
			b.values[i] = nil
			continue
		}
		switch value, instead, err := decode(b, c); {
		case err != nil:
			b.rows, failure = row, err
		case instead != nil:
			b.values[i] = instead
		case batching:
			batch[n], slots[n], n = value, i, n+1
		default:
			b.values[i] = value
		}
	}
	if n > 0 {
		array := reflect.ValueOf(batch)
		for k, i := range slots[:n] {
			b.values[i] = array.Index(k).Interface()
		}
	}
	return failure
}

// The text format of any type is its string, and needs no codec.
var decodeText = cellDecoder[string](func(b *block, c span) (string, driver.Value, error) { return b.string(c), nil, nil }).column

// through scans with pgx's codec into an S, and converts that.
func through[S any, T boxable](m *pgtype.Map, c column, convert func(*S) (T, driver.Value)) decoder {
	scanned := new(S)
	plan := m.PlanScan(c.oid, c.format, scanned)
	return cellDecoder[T](func(b *block, c span) (value T, instead driver.Value, err error) {
		if err = plan.Scan(b.bytes(c), scanned); err == nil {
			value, instead = convert(scanned)
			*scanned = *new(S) // the decoder may be kept for long
		}
		return value, instead, err
	}).column
}

func asIs[S bool | []byte](v *S) (int64, driver.Value)          { return 0, *v }
func asInt[S int16 | int32 | int64](v *S) (int64, driver.Value) { return int64(*v), nil }
func asFloat[S float32 | float64](v *S) (float64, driver.Value) { return float64(*v), nil }

func asTime(t time.Time, infinity pgtype.InfinityModifier) (time.Time, driver.Value) {
	if infinity != pgtype.Finite {
		return t, infinity.String()
	}
	return t, nil
}

// newDecoder returns a decoder that has no further use for m, if c is plausible.
func newDecoder(m *pgtype.Map, c column) decoder {
	switch c.oid {
	case pgtype.BoolOID:
		return through(m, c, asIs[bool])
	case pgtype.Int2OID:
		return through(m, c, asInt[int16])
	case pgtype.Int4OID:
		return through(m, c, asInt[int32])
	case pgtype.Int8OID:
		return through(m, c, asInt[int64])
	case pgtype.OIDOID, pgtype.XIDOID, pgtype.CIDOID:
		return through(m, c, func(v *pgtype.Uint32) (int64, driver.Value) { return int64(v.Uint32), nil })
	case pgtype.Float4OID:
		return through(m, c, asFloat[float32])
	case pgtype.Float8OID:
		return through(m, c, asFloat[float64])
	case pgtype.DateOID:
		return through(m, c, func(v *pgtype.Date) (time.Time, driver.Value) { return asTime(v.Time, v.InfinityModifier) })
	case pgtype.TimestampOID:
		return through(m, c, func(v *pgtype.Timestamp) (time.Time, driver.Value) { return asTime(v.Time, v.InfinityModifier) })
	case pgtype.TimestamptzOID:
		return through(m, c, func(v *pgtype.Timestamptz) (time.Time, driver.Value) { return asTime(v.Time, v.InfinityModifier) })
	}
	switch {
	case c.holdsBytes():
		return through(m, c, asIs[[]byte])
	case c.format == pgtype.TextFormatCode:
		return decodeText
	}
	return through(m, c, func(v *string) (string, driver.Value) { return *v, nil })
}

// boxedSize is the bytes that a value of the column takes outside its slot and its page.
func (c column) boxedSize() int {
	switch {
	case c.oid == pgtype.BoolOID:
		return 0
	case c.holdsBytes():
		return 32
	case c.oid == pgtype.DateOID, c.oid == pgtype.TimestampOID, c.oid == pgtype.TimestamptzOID:
		return 24
	case Formats[c.oid] == pgtype.BinaryFormatCode:
		return 8
	}
	return 16
}
