package result

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// textRows is an answer with one column of text.
type textRows struct {
	pgx.Rows
	column string
	texts  []string
	next   int
}

func (r *textRows) Next() bool          { r.next++; return r.next <= len(r.texts) }
func (r *textRows) RawValues() [][]byte { return [][]byte{[]byte(r.texts[r.next-1])} }
func (*textRows) Err() error            { return nil }
func (*textRows) Close()                {}

func (r *textRows) FieldDescriptions() []pgconn.FieldDescription {
	return []pgconn.FieldDescription{{Name: r.column, DataTypeOID: pgtype.TextOID}}
}

func TestLikelyResultChangesNothingButTheWork(t *testing.T) {
	random, m := rand.New(rand.NewPCG(1, 2)), pgtype.NewMap()
	var reader Reader // reused for more kinds of result than it remembers
	read := func(column string, texts []string, likely *Result) *Result {
		r, more, err := reader.Read(&textRows{column: column, texts: texts}, m, 1<<20, likely)
		if more || err != nil {
			t.Fatal(more, err)
		}
		return r
	}
	for range 1000 {
		column, texts := strings.Repeat("c", 1+random.IntN(2*maxLayouts)), make([]string, random.IntN(1<<random.IntN(7)))
		for i := range texts {
			texts[i] = strings.Repeat("x", random.IntN(600))
		}
		likely, was := read(column, texts, nil), slices.Clone(texts)
		at := random.IntN(len(texts) + 1)
		switch random.IntN(5) {
		case 0:
			texts = texts[:at]
		case 1:
			texts = slices.Insert(texts, at, "new")
		case 2:
			column += "'"
		case 3:
			texts = append(texts[:at], strings.Split(strings.ToUpper(strings.Join(texts[at:], ",")), ",")...)
		}
		got, want := read(column, texts, likely), read(column, texts, nil)
		if same := column == likely.columns[0].name && slices.Equal(texts, was); (got == likely) != same {
			t.Fatalf("the rows are the same: %v, but the Result: %v", same, got == likely)
		}
		if !slices.Equal(got.pages, want.pages) || got.columns[0].name != column || !reflect.DeepEqual(readAll(t, got), readAll(t, want)) {
			t.Fatalf("with a likely result, %d rows came as %d", want.rows, got.rows)
		}
	}
}
