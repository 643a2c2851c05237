package result

import "github.com/cachedpgx/cachedpgx/internal/footprint"

// What each of these costs beyond its contents.
const (
	resultOverhead = 96 // less the room for its first page, which counts as that page's
	shapeOverhead  = 144
	columnOverhead = 56
	pageOverhead   = 16
	slotSize       = 16
)

func sizeOfPage(page []byte) int { return pageOverhead + footprint.Rounded(len(page)) }

// sizeOfBlock is the bytes that the values of a block take.
func (s *shape) sizeOfBlock(b *block) int {
	boxes := b.rows
	if boxes >= minBatching {
		boxes = blockRows
	}
	size := len(b.cells)*slotSize + boxes*s.boxedRow
	for _, column := range s.mutable {
		for i := column; i < len(b.cells); i += b.width {
			size += footprint.Rounded(int(b.cells[i].end - b.cells[i].start))
		}
	}
	return size
}

// sizeUnpacked is the most that so many rows in pages take once they are decoded.
func (s *shape) sizeUnpacked(rows int, pages [][]byte) int {
	spareBoxes := min(rows, len(pages)*(blockRows-minBatching))
	size := rows*len(s.columns)*slotSize + (rows+spareBoxes)*s.boxedRow
	for _, page := range pages {
		if size += sizeOfPage(page); len(s.mutable) > 0 {
			size += footprint.Rounded(len(page))
		}
	}
	return size
}
