//go:build go1.27

package result

import (
	"database/sql"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"reflect"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

var _ driver.RowsColumnScanner = (*Rows)(nil)

// NextRow implements driver.RowsColumnScanner.
func (r *Rows) NextRow() error { return r.advance() }

// ScanColumn implements driver.RowsColumnScanner. As in pgx, database/sql fills
// the destinations that it knows, and pgx's codecs the rest: slices, ranges, structs.
func (r *Rows) ScanColumn(scanCtx driver.ScanContext, index int, dest any) error {
	n := (r.next-1)*len(r.result.columns) + index
	target := reflect.ValueOf(dest)
	switch {
	case dest == nil:
		return errors.New("destination not a pointer")
	case target.Kind() == reflect.Pointer && target.IsNil():
		return errors.New("destination pointer is nil")
	case leftToSQL(dest):
		return sql.ConvertAssign(scanCtx, dest, own(r.result.values[n]))
	}
	c := r.result.columns[index]
	if r.result == &r.pager.current && r.result.pages == nil { // it is this reader's own
		r.result.pages = []string{string(r.pager.builder.block.page)}
	}
	src := r.wire.seek(r.result, n-index, index)
	return r.types.with(func(m *pgtype.Map) error { return m.Scan(c.oid, c.format, src, dest) })
}

// wireCursor is the place of a cell in a result's pages. It only moves forward.
type wireCursor struct{ cell, page, offset int }

// seek moves to the row that starts at cell first, and returns a copy of one of its cells.
func (w *wireCursor) seek(r *Result, first, index int) []byte {
	for w.cell < first {
		w.step(r)
	}
	within := *w
	for range index {
		within.step(r)
	}
	text, null := within.step(r)
	if null {
		return nil
	}
	return append([]byte{}, text...)
}

func (w *wireCursor) step(r *Result) (text string, null bool) {
	if w.offset == len(r.pages[w.page]) {
		w.page, w.offset = w.page+1, 0
	}
	rest := r.pages[w.page][w.offset:]
	n, start := binary.Uvarint([]byte(rest[:min(len(rest), binary.MaxVarintLen64)]))
	end := start + max(int(n)-1, 0)
	w.cell, w.offset = w.cell+1, w.offset+end
	return rest[start:end], n == 0
}

var destinations sync.Map // reflect.Type to bool; bounded by the program's types

func leftToSQL(dest any) bool {
	switch dest.(type) {
	case *string, *int64, *int, *int32, *float64, *bool, *time.Time, *[]byte, *any, sql.Scanner:
		return true
	}
	t := reflect.TypeOf(dest)
	known, ok := destinations.Load(t)
	if !ok {
		known = sqlConverts(t, 0)
		destinations.Store(t, known)
	}
	return known.(bool)
}

// maxPointers ends the search in a pointer type that points to itself.
const maxPointers = 32

func sqlConverts(t reflect.Type, pointers int) bool {
	switch kind := t.Kind(); {
	case t.Implements(reflect.TypeFor[sql.Scanner]()):
		return true
	case t.Implements(reflect.TypeFor[pgtype.ArraySetter]()), t.Implements(reflect.TypeFor[pgtype.BytesScanner]()):
		return false
	case kind == reflect.Pointer:
		return pointers < maxPointers && sqlConverts(t.Elem(), pointers+1)
	case kind == reflect.Slice:
		return t.Elem().Kind() == reflect.Uint8
	case kind == reflect.Struct:
		return t.ConvertibleTo(reflect.TypeFor[time.Time]())
	default:
		return kind == reflect.String || kind == reflect.Interface || kind <= reflect.Float64 && kind != reflect.Uintptr
	}
}
