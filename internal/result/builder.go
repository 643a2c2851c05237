package result

import (
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"
)

// builder fills a Result page by page.
type builder struct {
	*Result
	decoders []decoder
	slots    slots
	rowSize  int
}

// What a Result, a column and a page cost beyond their contents. The columns
// count in full, though they may be shared.
const (
	resultOverhead = 128
	columnOverhead = 48
	pageOverhead   = 32
	slotSize       = 16
)

// newBuilder makes room for so many rows, if that is known.
func newBuilder(m *pgtype.Map, r *Result, rows int) *builder {
	b := &builder{Result: r, decoders: make([]decoder, len(r.columns))}
	b.slots = slots{values: slices.Grow(r.values, max(rows, 1)*len(r.columns)), many: rows >= batchSize}
	r.size = resultOverhead
	for i, c := range r.columns {
		var boxed int
		b.decoders[i], boxed = newDecoder(m, c)
		b.rowSize += slotSize + boxed
		r.size += columnOverhead + len(c.name)
	}
	return b
}

var errDamaged = errors.New("the rows do not fit their columns")

// addPage decodes the rows of a page. After an error the result ends before
// the row at fault.
func (b *builder) addPage(page []byte) error {
	if len(page) == 0 {
		return nil
	}
	if len(b.decoders) == 0 {
		return errDamaged
	}
	text := string(page)
	b.pages = append(b.pages, text)
	b.size += pageOverhead + allocated(len(page))
	for pos := 0; pos < len(page); {
		for i, d := range b.decoders {
			start, length, ok := cell(page[pos:])
			if !ok {
				return errDamaged
			}
			start += pos
			pos = start + max(length, 0)
			if b.slots.values = append(b.slots.values, nil); length < 0 {
				continue
			}
			if err := d.decode(page[start:pos:pos], text[start:pos], &b.slots); err != nil {
				return fmt.Errorf("convert field %d failed: %w", i, err)
			}
		}
		for _, i := range b.mutable {
			copied, _ := b.slots.values[b.rows*len(b.decoders)+i].([]byte)
			b.size += allocated(len(copied))
		}
		b.rows, b.size = b.rows+1, b.size+b.rowSize
		b.slots.many = b.slots.many || b.rows >= batchSize
	}
	return nil
}

// finish returns the result, which must not be added to afterwards.
func (b *builder) finish() *Result {
	for _, d := range b.decoders {
		d.flush(&b.slots)
	}
	if b.values = b.slots.values; cap(b.values) > len(b.values)+len(b.values)/4 {
		b.values = slices.Clone(b.values)
	}
	return b.Result
}

// allocated allows for the rounding up of Go's allocator.
func allocated(n int) int { return n + min(n/8, 4<<10) }
