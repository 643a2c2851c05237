package result

import (
	"database/sql/driver"
	"reflect"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

// decoder turns the cells of a column into the values that pgx's database/sql
// driver gives. A value may reach its slot only at flush.
type decoder interface {
	// decode gets the cell both as bytes and as a part of its page.
	decode(src []byte, text string, into *slots) error
	flush(into *slots)
}

// slots is where values go: the last one is that of the cell at hand.
type slots struct {
	values []driver.Value
	many   bool // there are enough rows for batches to pay
}

func (s *slots) set(value driver.Value) { s.values[len(s.values)-1] = value }

// boxer makes interface values of Ts. Go allocates for each one, which is most
// of the cost of decoding. But the elements of an array that is itself boxed
// can be boxed where they are, so a batch takes one allocation.
type boxer[T int64 | float64 | string | time.Time] struct{ batch *batch[T] }

const batchSize = 16

type batch[T any] struct {
	values [batchSize]T
	slots  [batchSize]int
	n      int
}

func (b *boxer[T]) box(value T, into *slots) {
	if !into.many {
		into.set(value)
		return
	}
	if b.batch == nil {
		b.batch = new(batch[T])
	}
	pending := b.batch
	pending.values[pending.n], pending.slots[pending.n] = value, len(into.values)-1
	if pending.n++; pending.n == batchSize {
		b.flush(into)
	}
}

func (b *boxer[T]) flush(into *slots) {
	pending := b.batch
	if pending == nil || pending.n == 0 {
		return
	}
	array := reflect.ValueOf(pending.values)
	for i, slot := range pending.slots[:pending.n] {
		into.values[slot] = array.Index(i).Interface()
	}
	pending.n = 0
}

// textDecoder needs no codec: the text format of any type is its string.
type textDecoder struct{ boxer[string] }

func (d *textDecoder) decode(_ []byte, text string, into *slots) error {
	d.box(text, into)
	return nil
}

// codecDecoder scans with pgx's codec into an S, and makes a T of that. For the
// values that are no T, convert returns another instead.
type codecDecoder[S any, T int64 | float64 | string | time.Time] struct {
	boxer[T]
	plan    pgtype.ScanPlan
	scanned S
	convert func(*S) (value T, instead driver.Value)
}

func through[S any, T int64 | float64 | string | time.Time](m *pgtype.Map, c column, convert func(*S) (T, driver.Value)) decoder {
	d := &codecDecoder[S, T]{convert: convert}
	d.plan = m.PlanScan(c.oid, c.format, &d.scanned)
	return d
}

func (d *codecDecoder[S, T]) decode(src []byte, _ string, into *slots) error {
	if err := d.plan.Scan(src, &d.scanned); err != nil {
		return err
	}
	if value, instead := d.convert(&d.scanned); instead != nil {
		into.set(instead)
	} else {
		d.box(value, into)
	}
	return nil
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

// newDecoder also returns the bytes that a value takes outside its slot.
func newDecoder(m *pgtype.Map, c column) (_ decoder, boxed int) {
	switch c.oid {
	case pgtype.BoolOID:
		return through(m, c, asIs[bool]), 0
	case pgtype.Int2OID:
		return through(m, c, asInt[int16]), 8
	case pgtype.Int4OID:
		return through(m, c, asInt[int32]), 8
	case pgtype.Int8OID:
		return through(m, c, asInt[int64]), 8
	case pgtype.OIDOID, pgtype.XIDOID, pgtype.CIDOID:
		return through(m, c, func(v *pgtype.Uint32) (int64, driver.Value) { return int64(v.Uint32), nil }), 8
	case pgtype.Float4OID:
		return through(m, c, asFloat[float32]), 8
	case pgtype.Float8OID:
		return through(m, c, asFloat[float64]), 8
	case pgtype.DateOID:
		return through(m, c, func(v *pgtype.Date) (time.Time, driver.Value) { return asTime(v.Time, v.InfinityModifier) }), 24
	case pgtype.TimestampOID:
		return through(m, c, func(v *pgtype.Timestamp) (time.Time, driver.Value) { return asTime(v.Time, v.InfinityModifier) }), 24
	case pgtype.TimestamptzOID:
		return through(m, c, func(v *pgtype.Timestamptz) (time.Time, driver.Value) { return asTime(v.Time, v.InfinityModifier) }), 24
	}
	switch {
	case c.holdsBytes():
		return through(m, c, asIs[[]byte]), 32
	case c.format == pgtype.TextFormatCode:
		return new(textDecoder), 16
	}
	return through(m, c, func(v *string) (string, driver.Value) { return *v, nil }), 16
}
