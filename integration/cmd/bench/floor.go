package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"time"
)

// floor is a driver that does nothing but hand out ready-made rows: what
// database/sql itself costs. Like a cache, it has rows of its own for each key.
type floor struct{ results [][]driver.Value }

var floorColumns = []string{"id", "name", "score", "active", "created"}

func openFloor(keys, rows int) *sql.DB {
	f := &floor{make([][]driver.Value, keys)}
	for key := range f.results {
		f.results[key] = make([]driver.Value, 0, rows*len(floorColumns))
		for n := key; n < key+rows; n++ {
			f.results[key] = append(f.results[key], int64(n), fmt.Sprint("name of thing ", n), float64(n)*1.5, n%2 == 0, time.Unix(int64(n), 0))
		}
	}
	db := sql.OpenDB(f)
	db.SetMaxIdleConns(32)
	return db
}

func (f *floor) Connect(context.Context) (driver.Conn, error) { return f, nil }
func (*floor) Driver() driver.Driver                          { return nil }
func (*floor) Prepare(string) (driver.Stmt, error)            { return nil, errors.ErrUnsupported }
func (*floor) Begin() (driver.Tx, error)                      { return nil, errors.ErrUnsupported }
func (*floor) Close() error                                   { return nil }
func (*floor) CheckNamedValue(*driver.NamedValue) error       { return nil }

func (f *floor) QueryContext(_ context.Context, _ string, args []driver.NamedValue) (driver.Rows, error) {
	return &floorRows{f.results[args[0].Value.(int64)]}, nil
}

var _ driver.QueryerContext = (*floor)(nil)

type floorRows struct{ rest []driver.Value }

func (*floorRows) Columns() []string { return floorColumns }
func (*floorRows) Close() error      { return nil }

func (r *floorRows) Next(dest []driver.Value) error {
	if len(r.rest) == 0 {
		return io.EOF
	}
	r.rest = r.rest[copy(dest, r.rest):]
	return nil
}
