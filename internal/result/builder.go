package result

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5/pgtype"
)

// builder fills a Result page by page.
type builder struct {
	*Result
	decodes  *shape
	maps     *sync.Pool // that its decoders were made with, if it is in shape.builders
	decoders []decoder
	block    block
	room     int // for values, within the Result's own allocation
}

// start begins to fill r, with room for so many rows, if that is known.
func (b *builder) start(m *pgtype.Map, r *Result, rows int) {
	width := len(r.columns)
	b.room, r.values = cap(r.values), slices.Grow(r.values, max(rows, 1)*width)
	b.Result, b.block = r, block{width: width, cells: slices.Grow(b.block.cells[:0], min(max(rows, 1), blockRows)*width)}
	if b.decodes == r.shape {
		return
	}
	b.decodes, b.decoders = r.shape, make([]decoder, width)
	for i, c := range r.columns {
		b.decoders[i] = newDecoder(m, c)
	}
}

var errDamaged = errors.New("the rows do not fit their columns")

// addPage adds a copy of a page and its rows. After an error the result ends
// before the row at fault.
func (b *builder) addPage(page []byte) error {
	if len(page) == 0 {
		return nil
	}
	return b.decode(page, b.keepPage(page))
}

// decode adds the rows of a page. text is its copy, or empty if it has none.
func (b *builder) decode(page []byte, text string) (err error) {
	block := &b.block
	block.page, block.text = page, text
	for pos := 0; pos < len(page) && err == nil; {
		if pos, err = block.locate(pos); err != nil {
			return err
		}
		b.size += b.sizeOfBlock(block)
		first := len(b.values)
		b.values = slices.Grow(b.values, len(block.cells))
		block.values = b.values[first : first+len(block.cells)]
		for i, decode := range b.decoders {
			if failure := decode(block, i); failure != nil {
				err = fmt.Errorf("convert field %d failed: %w", i, failure)
			}
		}
		b.rows, b.values = b.rows+block.rows, b.values[:first+block.rows*block.width]
	}
	return err
}

// locate makes b the rows of its page from pos on, and returns where they end.
func (b *block) locate(pos int) (int, error) {
	page, cells, n := b.page, b.cells[:cap(b.cells)], 0
	for b.rows = 0; b.rows < blockRows && pos < len(page); b.rows++ {
		if n+b.width > len(cells) {
			cells = append(cells[:n], make([]span, (blockRows-b.rows)*b.width)...)
		}
		for end := n + b.width; n < end; n++ {
			start, length := pos+1, 0
			if pos < len(page) && page[pos] < 0x80 && int(page[pos]) <= len(page)-pos { // as most are, and cell is not inlined
				length = int(page[pos]) - 1
			} else if skip, long, ok := cell(page[pos:]); ok {
				start, length = pos+skip, long
			} else {
				return 0, errDamaged
			}
			cells[n], pos = span{int32(start), int32(start + length)}, start+max(length, 0)
		}
	}
	if b.cells = cells[:n]; n == 0 {
		return 0, errDamaged
	}
	return pos, nil
}

// finish returns the result and lets go of it.
func (b *builder) finish() *Result {
	r := b.Result
	if cap(r.values) == b.room {
		r.size -= len(r.values) * slotSize // they have been counted as room
	} else if cap(r.values) > len(r.values)+len(r.values)/4 {
		r.values = slices.Clone(r.values)
	}
	b.release()
	return r
}

func (b *builder) release() { b.Result, b.block = nil, block{cells: b.block.cells} }
