// Package result holds query results in a form that is ready to serve and
// never changes, and serves them as pgx's database/sql driver would.
package result

import (
	"database/sql/driver"
	"encoding/binary"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// Result is the rows of a query. It is immutable once its maker has set Traits.
type Result struct {
	// Traits is kept with the result for its maker.
	Traits uint32

	columns []column
	names   []string
	rows    int

	// values holds the cells row by row, boxed once and for all.
	values []driver.Value
	// mutable lists the columns whose values are byte slices.
	mutable []int
	// pages holds the cells as PostgreSQL sent them, each after its length
	// plus one as a varint, zero being NULL. A row stays within a page. Text
	// values point into the pages, which are small so that a string that a
	// caller keeps does not hold on to the whole result.
	pages []string

	size int
}

const pageSize = 4 << 10

// Empty has no columns and no rows.
var Empty = new(Result)

// Len returns the number of rows.
func (r *Result) Len() int { return r.rows }

// Size estimates the bytes of memory that r holds.
func (r *Result) Size() int { return r.size }

type column struct {
	typeName string
	oid      uint32
	modifier int32
	format   int16
}

func describe(m *pgtype.Map, fields []pgconn.FieldDescription) *Result {
	r := &Result{columns: make([]column, len(fields)), names: make([]string, len(fields))}
	for i, f := range fields {
		r.names[i] = f.Name
		r.columns[i] = column{typeName: typeName(m, f.DataTypeOID), oid: f.DataTypeOID, modifier: f.TypeModifier, format: f.Format}
	}
	return r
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
	n, start := binary.Uvarint(page)
	if start <= 0 || n > uint64(len(page)-start)+1 {
		return 0, 0, false
	}
	return start, int(n) - 1, true
}
