// Package result holds query results in a form that is ready to serve and
// never changes, and serves them as pgx's database/sql driver would.
package result

import (
	"database/sql/driver"
	"encoding/binary"
	"hash/maphash"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// Result is the rows of a query. It is immutable once its maker has set Traits and Plan.
type Result struct {
	*shape
	rows int
	// values holds the cells row by row, boxed once and for all.
	values []driver.Value
	packed *packed // if set, it stands in for values and pages

	// Traits and Plan are kept with the result for its maker. Only Traits is stored.
	Traits, Plan uint64

	// pages holds the cells as PostgreSQL sent them, each after its length
	// plus one as a varint, zero being NULL. A row stays within a page. Text
	// values point into the pages, which are small so that a string that a
	// caller keeps does not hold on to the whole result.
	pages   []string
	onePage [1]string // is the room for them in most results

	size int
}

const pageSize = 4 << 10

// Empty has no columns and no rows.
var Empty = &Result{shape: new(shape)}

// newResult returns a Result with no rows. Most results have one row, and the
// room for its values is part of the same allocation. A hit then reads less memory.
func newResult(s *shape) (r *Result) {
	switch width := len(s.columns); {
	case width == 0 || width > 13:
		r = new(Result)
	case width <= 2:
		r = withRoom(func(room *[2]driver.Value) []driver.Value { return room[:0] })
	case width <= 5:
		r = withRoom(func(room *[5]driver.Value) []driver.Value { return room[:0] })
	case width <= 9:
		r = withRoom(func(room *[9]driver.Value) []driver.Value { return room[:0] })
	default:
		r = withRoom(func(room *[13]driver.Value) []driver.Value { return room[:0] })
	}
	r.shape, r.size = s, resultOverhead+cap(r.values)*slotSize
	return r
}

func withRoom[Array any](empty func(*Array) []driver.Value) *Result {
	both := new(struct {
		Result
		room Array
	})
	both.values = empty(&both.room)
	return &both.Result
}

// keepPage adds a copy of a page, and returns that.
func (r *Result) keepPage(page []byte) string {
	if r.pages == nil {
		r.pages = r.onePage[:0]
	}
	r.pages, r.size = append(r.pages, string(page)), r.size+sizeOfPage(page)
	return r.pages[len(r.pages)-1]
}

// Len returns the number of rows.
func (r *Result) Len() int { return r.rows }

// SameRows reports whether r has the rows of a result that has just been read from the server.
func (r *Result) SameRows(read *Result) bool {
	if r.packed != nil && r.rows == read.rows {
		r, _ = r.packed.unpacked() // with an error it lacks rows
	}
	return r.rows == read.rows && slices.Equal(r.pages, read.pages)
}

// Storable reports whether r could be decoded away from the connection that has
// read it. It is not so if pgx has asked for formats by an outdated description
// of the statement, or for types that only this connection has registered.
func (r *Result) Storable(types *Types) bool {
	if !r.raw {
		return !slices.ContainsFunc(r.columns, func(c column) bool { return !c.plausible() })
	}
	s := types.scanner()
	defer types.scanners.Put(s)
	return r.readable(s.types)
}

// Size estimates the bytes of memory that r holds.
func (r *Result) Size() int { return r.size }

// shape describes the columns of a result. Results share it.
type shape struct {
	columns []column
	mutable []int // the columns whose values are byte slices

	raw    bool
	fields []pgconn.FieldDescription // in place of columns, for a raw Result

	boxedRow int // the bytes of a row's values outside their slots

	builders sync.Pool // that have decoded rows of this shape away from a connection
}

type column struct {
	name     string
	typeName string
	oid      uint32
	modifier int32
	format   int16
}

func (c column) holdsBytes() bool {
	return c.oid == pgtype.ByteaOID || c.oid == pgtype.JSONOID || c.oid == pgtype.JSONBOID || c.oid == pgtype.XMLOID
}

// plausible reports whether a load can have asked for the column's format.
func (c column) plausible() bool {
	return c.format == pgtype.TextFormatCode || c.format == Formats[c.oid]
}

// recentShapes lets the results of one statement share their shape, which a
// hit then finds in the processor's cache.
var (
	recentShapes [256]atomic.Pointer[shape]
	shapeSeed    = maphash.MakeSeed()
)

func hashName(name string) uint64 { return maphash.String(shapeSeed, name) }

// resultOf returns a Result with no rows. It does not keep columns. Only the
// result that brings a new shape counts that in its size.
func resultOf(columns []column) *Result {
	var hash uint64
	for _, c := range columns {
		hash = hash*31 + hashName(c.name) + uint64(c.oid)
	}
	recent := &recentShapes[hash%uint64(len(recentShapes))]
	if s := recent.Load(); s != nil && slices.Equal(s.columns, columns) {
		return newResult(s)
	}
	s, size := &shape{columns: make([]column, len(columns))}, shapeOverhead
	for i, c := range columns {
		s.columns[i] = column{strings.Clone(c.name), strings.Clone(c.typeName), c.oid, c.modifier, c.format}
		size, s.boxedRow = size+columnOverhead+len(c.name), s.boxedRow+c.boxedSize()
		if c.holdsBytes() {
			s.mutable = append(s.mutable, i)
		}
	}
	recent.Store(s)
	r := newResult(s)
	r.size += size
	return r
}

func describe(m *pgtype.Map, fields []pgconn.FieldDescription) *Result {
	columns := make([]column, 0, 16)
	for _, f := range fields {
		columns = append(columns, column{f.Name, typeName(m, f.DataTypeOID), f.DataTypeOID, f.TypeModifier, f.Format})
	}
	return resultOf(columns)
}

// typeName is in lower case, which is how the type map has it, so that it takes no memory.
func typeName(m *pgtype.Map, oid uint32) string {
	if t, ok := m.TypeForOID(oid); ok {
		return t.Name
	}
	return strconv.FormatUint(uint64(oid), 10)
}

// cell locates the first cell of a page. Its length is -1 for NULL. A damaged
// page gives ok false.
func cell(page []byte) (start, length int, ok bool) {
	if len(page) > 0 && page[0] < 0x80 {
		return 1, int(page[0]) - 1, int(page[0]) <= len(page)
	}
	n, start := binary.Uvarint(page)
	if start <= 0 || n > uint64(len(page)-start)+1 {
		return 0, 0, false
	}
	return start, int(n) - 1, true
}
