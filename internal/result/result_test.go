package result

import (
	"bytes"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// golden is format 1. It must stay readable in every release.
const golden = "01059495c4026964c404696e743215ff0195c4046e616d65c40776617263686172cd04130e0095c40464617461c405627974656111ff0195c403646179c40464617465cd043aff010292c40e0300070474656102ff0500000001c40400010100"

func sample(t testing.TB) *Result {
	t.Helper()
	m := pgtype.NewMap()
	var b builder
	b.start(m, describe(m, []pgconn.FieldDescription{
		{Name: "id", DataTypeOID: pgtype.Int2OID, TypeModifier: -1, Format: 1},
		{Name: "name", DataTypeOID: pgtype.VarcharOID, TypeModifier: 14},
		{Name: "data", DataTypeOID: pgtype.ByteaOID, TypeModifier: -1, Format: 1},
		{Name: "day", DataTypeOID: pgtype.DateOID, TypeModifier: -1, Format: 1},
	}), 0)
	if err := errors.Join(b.addPage([]byte("\x03\x00\x07\x04tea\x02\xff\x05\x00\x00\x00\x01")), b.addPage([]byte("\x00\x01\x01\x00"))); err != nil {
		t.Fatal(err)
	}
	b.Traits = 5
	return b.finish()
}

func read(rows *Rows, r *Result) (all [][]driver.Value, _ error) {
	rows.Open(r, nil, new(Types))
	for {
		row := make([]driver.Value, len(rows.Columns()))
		if err := rows.Next(row); errors.Is(err, io.EOF) {
			return all, rows.Close()
		} else if err != nil {
			return all, errors.Join(err, rows.Close())
		}
		all = append(all, row)
	}
}

func readAll(t *testing.T, r *Result) [][]driver.Value {
	t.Helper()
	all, err := read(new(Rows), r)
	if err != nil {
		t.Fatal(err)
	}
	return all
}

// randomPages returns pages for the columns of sample, and the rows in them.
func randomPages(random *rand.Rand) (pages []string, rows [][]driver.Value) {
	for range 1 + random.IntN(6) {
		var page []byte
		for range 1 + random.IntN(60) {
			id, name := int64(random.IntN(100)), strings.Repeat("n", random.IntN(120))
			page = append(append(page, 3, 0, byte(id), byte(len(name)+1)), name...)
			if random.IntN(3) == 0 {
				page, rows = append(page, 0, 0), append(rows, []driver.Value{id, name, nil, nil})
			} else {
				page, rows = append(page, 2, byte(id), 5, 0x7f, 0xff, 0xff, 0xff), append(rows, []driver.Value{id, name, []byte{byte(id)}, "infinity"})
			}
		}
		pages = append(pages, string(page))
	}
	return pages, rows
}

func TestEveryReaderOfAStoredResultGetsTheSame(t *testing.T) {
	codec, random := Codec{new(Types)}, rand.New(rand.NewPCG(1, 2))
	var rows Rows // reused, as a connection does
	for range 200 {
		pages, want := randomPages(random)
		stored := &Result{shape: sample(t).shape, rows: len(want), pages: pages}
		broken := len(want) > blockRows && random.IntN(4) == 0
		if broken { // a row with a date of one byte
			stored.pages[len(pages)-1] += "\x00\x00\x00\x02x"
			stored.rows++
		}
		data, _ := codec.Encode(stored)
		r, err := codec.Decode(data)
		if err != nil {
			t.Fatal(err)
		}
		for reader := range 3 {
			if got, err := read(&rows, r); !reflect.DeepEqual(got, want) || (err != nil) != broken {
				t.Fatalf("reader %d got %d rows of %d, and error %v", reader, len(got), len(want), err)
			}
		}
		if r.packed == nil || broken {
			continue
		}
		if whole, _ := r.packed.unpacked(); r.Size() < whole.Size() || r.Size() > 2*whole.Size() {
			t.Fatalf("%d bytes were counted for %d", r.Size(), whole.Size())
		}
		if again, _ := codec.Encode(r); !bytes.Equal(again, data) {
			t.Fatal("it is stored differently the second time")
		}
	}
}

func TestStoredFormat(t *testing.T) {
	codec := Codec{new(Types)}
	if data, _ := codec.Encode(sample(t)); hex.EncodeToString(data) != golden {
		t.Errorf("the encoding has changed to %x", data)
	}
	data, _ := hex.DecodeString(golden)
	r, err := codec.Decode(data)
	if err != nil {
		t.Fatal(err)
	}
	want := [][]driver.Value{{int64(7), "tea", []byte{0xff}, time.Date(2000, 1, 2, 0, 0, 0, 0, time.UTC)}, {nil, "", []byte{}, nil}}
	if got := readAll(t, r); !reflect.DeepEqual(got, want) || r.Traits != 5 || !reflect.DeepEqual(r.columns, sample(t).columns) {
		t.Errorf("got %#v of %+v", got, r)
	}
	for end := range data {
		if _, err := codec.Decode(data[:end]); err == nil {
			t.Errorf("%d bytes of %d pass", end, len(data))
		}
	}
}

func TestCallersShareNothing(t *testing.T) {
	r := sample(t)
	var rows Rows
	rows.Open(r, nil, nil)
	first, second := rows.Columns(), rows.Columns()
	_ = append(first, "more")
	first[0] = "changed"
	readAll(t, r)[0][2].([]byte)[0] = 0
	if second[0] != "id" || rows.Columns()[0] != "id" || readAll(t, r)[0][2].([]byte)[0] != 0xff {
		t.Error("one caller has changed what another gets")
	}
}

func FuzzDecode(f *testing.F) {
	codec := Codec{new(Types)}
	data, _ := codec.Encode(sample(f))
	f.Add(data)
	many := sample(f)
	many.pages, many.rows = append(many.pages, strings.Repeat("\x00", 4*blockRows)), many.rows+blockRows
	data, _ = codec.Encode(many)
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := codec.Decode(data)
		if err != nil || len(r.columns) == 0 {
			return
		}
		first, firstErr := read(new(Rows), r)
		second, secondErr := read(new(Rows), r)
		if len(first) != len(second) || (firstErr == nil) != (secondErr == nil) || r.Size() > 1024+128*len(data) {
			t.Errorf("%d bytes gave %d rows, and then %d, of %d bytes", len(data), len(first), len(second), r.Size())
		}
	})
}
