package result

// What a Result, a column and a page cost beyond their contents. The columns
// count in full, though they may be shared.
const (
	resultOverhead = 128
	columnOverhead = 48
	pageOverhead   = 32
	slotSize       = 16
)

func sizeOfPage(page []byte) int { return pageOverhead + allocated(len(page)) }

// sizeOfBlock is the bytes that the values of a block take.
func (s *shape) sizeOfBlock(b *block) int {
	boxes := b.rows
	if boxes >= minBatching {
		boxes = blockRows
	}
	size := len(b.cells)*slotSize + boxes*s.boxedRow
	for _, column := range s.mutable {
		for i := column; i < len(b.cells); i += b.width {
			size += allocated(int(b.cells[i].end - b.cells[i].start))
		}
	}
	return size
}

// sizeUnpacked is the most that so many rows in pages take once they are decoded.
func (s *shape) sizeUnpacked(rows int, pages [][]byte) int {
	spareBoxes := min(rows, len(pages)*(blockRows-minBatching))
	size := s.emptySize + rows*len(s.columns)*slotSize + (rows+spareBoxes)*s.boxedRow
	for _, page := range pages {
		if size += sizeOfPage(page); len(s.mutable) > 0 {
			size += allocated(len(page))
		}
	}
	return size
}

// allocated allows for the rounding up of Go's allocator.
func allocated(n int) int { return n + min(n/8, 4<<10) }
