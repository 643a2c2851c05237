package result

import (
	"bytes"
	"database/sql/driver"
	"io"
)

// Tail is what follows the rows of a Result that is not the whole answer.
type Tail interface {
	// Next returns further rows with the same columns, io.EOF, or the error
	// that ended the query.
	Next() (*Result, error)

	// Close discards the rest and returns the query's error.
	Close() error
}

// Failed is the Tail of a query that ended in Err.
type Failed struct{ Err error }

// Next implements Tail.
func (f Failed) Next() (*Result, error) { return nil, f.Err }

// Close implements Tail.
func (f Failed) Close() error { return f.Err }

// Rows is a cursor over a Result, and a driver.Rows with the optional methods
// of pgx's. The zero value is closed; a closed Rows can be opened again.
type Rows struct {
	result  *Result
	tail    Tail
	types   *Types
	next    int
	started bool
	wire    wireCursor

	lent, spare names
	pager       pager
}

// names is an answer of Columns.
type names struct {
	of   *shape
	list []string
}

var (
	_ driver.RowsColumnTypeDatabaseTypeName = (*Rows)(nil)
	_ driver.RowsColumnTypeLength           = (*Rows)(nil)
	_ driver.RowsColumnTypePrecisionScale   = (*Rows)(nil)
	_ driver.RowsColumnTypeScanType         = (*Rows)(nil)
)

// Open puts r before the first row of result. tail is nil if nothing follows.
func (r *Rows) Open(result *Result, tail Tail, types *Types) {
	if result.packed != nil {
		result, tail = r.pager.open(result, types)
	}
	r.result, r.tail, r.types, r.next, r.wire = result, tail, types, 0, wireCursor{}
	r.started, r.lent = false, names{}
}

// IsOpen reports whether r is in use.
func (r *Rows) IsOpen() bool { return r.result != nil }

// Columns returns a slice that no other caller has, since database/sql passes it on.
func (r *Rows) Columns() []string {
	if r.lent, r.spare = r.spare, (names{}); r.lent.of != r.result.shape {
		r.lent = names{r.result.shape, make([]string, len(r.result.columns))}
		for i, c := range r.result.columns {
			r.lent.list[i] = c.name
		}
	}
	return r.lent.list
}

// advance moves to the next row, which is then number r.next-1.
func (r *Rows) advance() error {
	// Just before the first row, database/sql asks for the columns only to count
	// them. That answer has reached no caller, and can be given again.
	if !r.started {
		r.started, r.spare, r.lent = true, r.lent, names{}
	}
	if r.next >= r.result.rows {
		if err := r.turnOver(); err != nil {
			return err
		}
	}
	r.next++
	return nil
}

// Next implements driver.Rows.
func (r *Rows) Next(dest []driver.Value) error {
	if r.started && r.next < r.result.rows {
		r.next++
	} else if err := r.advance(); err != nil {
		return err
	}
	result := r.result
	start := (r.next - 1) * len(result.columns)
	copy(dest, result.values[start:start+len(result.columns)])
	for _, i := range result.mutable {
		dest[i] = own(dest[i])
	}
	return nil
}

// own returns a value that the caller may change.
func own(value driver.Value) driver.Value {
	if b, ok := value.([]byte); ok {
		return bytes.Clone(b)
	}
	return value
}

// turnOver moves on to the next rows of the tail.
func (r *Rows) turnOver() error {
	for r.tail != nil {
		result, err := r.tail.Next()
		if err != nil {
			return err
		}
		if result.rows > 0 {
			r.result, r.next, r.wire = result, 0, wireCursor{}
			return nil
		}
	}
	return io.EOF
}

// Close implements driver.Rows.
func (r *Rows) Close() error {
	tail := r.tail
	r.result, r.tail = nil, nil
	if tail != nil {
		return tail.Close()
	}
	return nil
}
