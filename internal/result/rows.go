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
	result *Result
	tail   Tail
	types  *Types
	next   int
	wire   wireCursor

	// names is spare room for the answers of Columns, allocated for many at once.
	names []string
}

var (
	_ driver.RowsColumnTypeDatabaseTypeName = (*Rows)(nil)
	_ driver.RowsColumnTypeLength           = (*Rows)(nil)
	_ driver.RowsColumnTypePrecisionScale   = (*Rows)(nil)
	_ driver.RowsColumnTypeScanType         = (*Rows)(nil)
)

// Open puts r before the first row of result. tail is nil if nothing follows.
func (r *Rows) Open(result *Result, tail Tail, types *Types) {
	r.result, r.tail, r.types, r.next, r.wire = result, tail, types, 0, wireCursor{}
}

// IsOpen reports whether r is in use.
func (r *Rows) IsOpen() bool { return r.result != nil }

// Columns returns a copy, since database/sql hands it to the caller.
func (r *Rows) Columns() []string {
	n := len(r.result.names)
	if len(r.names) < n || r.names == nil {
		r.names = make([]string, max(n, 64))
	}
	names := r.names[:n:n]
	r.names = r.names[n:]
	copy(names, r.result.names)
	return names
}

// Next implements driver.Rows.
func (r *Rows) Next(dest []driver.Value) error {
	if r.next >= r.result.rows {
		if err := r.turnOver(); err != nil {
			return err
		}
	}
	result := r.result
	start := r.next * len(result.columns)
	r.next++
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
			r.Open(result, r.tail, r.types)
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
