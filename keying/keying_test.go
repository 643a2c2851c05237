package keying_test

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/cachedpgx/cachedpgx/keying"
)

func named(values ...driver.Value) []driver.NamedValue {
	args := make([]driver.NamedValue, len(values))
	for i, value := range values {
		args[i].Value = value
	}
	return args
}

func keyOf(t *testing.T, args []driver.NamedValue) string {
	t.Helper()
	key, err := new(keying.Builder).Key(new(keying.Digest), nil, args)
	if err != nil {
		t.Fatalf("%#v: %v", args, err)
	}
	return string(key)
}

func TestNormalize(t *testing.T) {
	same := [][2]string{
		{"SELECT a,b FROM T", "/* x */ select  A , B\nfrom t -- y"},
		{"a=-1", "a = - 1"},
	}
	different := [][2]string{
		{"'a b'", "'a  b'"}, {`"A"`, `"a"`}, {"'A'", "'a'"}, {"É", "é"}, {"a<=b", "a< =b"}, {"N'a'", "n 'a'"},
		{"'a'\n'b'", "'a' 'b'"}, {"1from t", "1 from t"}, {"select 1 /*", "select 1"}, {"$a$x$a$", "$A$x$a$"},
	}
	for _, pair := range same {
		if a, b := keying.Normalize(pair[0]), keying.Normalize(pair[1]); a != b {
			t.Errorf("%q and %q", a, b)
		}
	}
	for _, pair := range different {
		if keying.Normalize(pair[0]) == keying.Normalize(pair[1]) {
			t.Errorf("%q and %q share a key", pair[0], pair[1])
		}
	}
}

type secretive struct{ text *string }

func (s secretive) Value() (driver.Value, error) { return *s.text, nil }

type (
	tagged struct {
		A int `json:"a"`
	}
	status int
	node   struct{ Next *node }
)

// distinctArguments makes new values each time, so that no two share memory.
func distinctArguments() [][]driver.Value {
	noon := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	return [][]driver.Value{
		{}, {nil}, {nil, nil}, {""}, {[]byte(nil)}, {[]byte{}}, {[]string(nil)}, {[]string{}}, {[]string{""}}, {(*string)(nil)},
		{"a/b", "c"}, {"a", "b/c"}, {"ab", ""}, {[]string{"a", "b"}}, {[]string{"ab"}}, {[][]int{{1}, {2}}}, {[][]int{{1, 2}}},
		{1}, {int64(1)}, {int32(1)}, {uint(1)}, {status(1)}, {1.0}, {float32(1)}, {"1"}, {[]byte("1")}, {true}, {new(1)}, {new(2)},
		{noon}, {noon.Add(1)}, {noon.In(time.FixedZone("", 3600))}, {new(noon)}, {time.Second},
		{json.RawMessage("1")}, {tagged{1}}, {struct{ A int }{1}}, {map[string]any{"a": 1, "b": []int{2}}}, {map[string]any{"a": "1"}},
		{sql.NullString{}}, {sql.NullString{Valid: true}}, {(*sql.NullString)(nil)}, {secretive{new("a")}}, {secretive{new("b")}},
		{pgtype.Numeric{Int: big.NewInt(110), Exp: -2, Valid: true}}, {pgtype.Numeric{Int: big.NewInt(11), Exp: -1, Valid: true}},
		{pgtype.Hstore{"a": new("b")}}, {pgtype.Range[pgtype.Int4]{Valid: true}}, {[16]byte{1}}, {[16]byte{2}},
		{netip.MustParseAddr("::1")}, {netip.MustParsePrefix("10.0.0.0/8")},
		{strings.Repeat("x", 500)}, {strings.Repeat("x", 501)},
	}
}

func TestArgumentsGoInByTypeLengthAndValue(t *testing.T) {
	seen := map[string][]driver.Value{}
	twins := distinctArguments()
	for i, values := range distinctArguments() {
		key := keyOf(t, named(values...))
		if other, ok := seen[key]; ok {
			t.Errorf("%#v and %#v share a key", values, other)
		}
		seen[key] = values
		copied, err := keying.Snapshot(named(values...))
		if err != nil || keyOf(t, copied) != key || keyOf(t, named(twins[i]...)) != key {
			t.Errorf("%#v: equal arguments have another key (%v)", values, err)
		}
	}
}

func TestSnapshotSharesNoMemory(t *testing.T) {
	text, number, list, raw := "a", big.NewInt(1), []*string{new("a")}, []byte("a")
	object := map[string]any{"k": []int{1}}
	args := named(&text, secretive{&text}, pgtype.Numeric{Int: number, Valid: true}, list, raw, object)
	before := keyOf(t, args)
	copied, err := keying.Snapshot(args)
	if err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(copied[2:], args[2:]) {
		t.Errorf("the copy is %#v", copied)
	}
	text, *list[0], raw[0], object["k"].([]int)[0] = "b", "b", 'b', 2
	number.SetInt64(2)
	if keyOf(t, copied) != before || keyOf(t, args) == before {
		t.Error("the key does not follow the values")
	}
}

type failing struct{}

func (failing) Value() (driver.Value, error) { return nil, errors.New("no value") }

func TestUnkeyableArguments(t *testing.T) {
	cycle := new(node)
	cycle.Next = cycle
	for _, value := range []driver.Value{func() {}, make(chan int), cycle, struct{ p *int }{new(1)}, failing{}, make([]byte, 5<<20), make([]int, 5<<20)} {
		if _, err := new(keying.Builder).Key(new(keying.Digest), nil, named(value)); !errors.Is(err, keying.ErrUnkeyable) {
			t.Errorf("%T gave %v", value, err)
		}
	}
}

// Processes of different releases share results only while their keys agree.
func TestKeyFormat(t *testing.T) {
	digest := keying.Sum("scope", "select $1")
	key, err := new(keying.Builder).Key(&digest, []string{"s"}, named(int64(-3), "a", nil, true, []int16{1}))
	if got, want := fmt.Sprintf("%x", key), "333ff87f7b753dcf15d957d1239001b1a35b48515aa5887226bc135138a7e55f01017301050401610006010a08205b5d696e743136000102"; err != nil || got != want {
		t.Errorf("the encoding has changed to %s, %v", got, err)
	}
}

func Example() {
	a := keying.Normalize(`/* cache:5m */ SELECT Name FROM products WHERE id=$1`)
	b := keying.Normalize("select name\nfrom products\nwhere id = $1 -- trace 42")
	fmt.Println(a, a == b)

	var keys keying.Builder
	statement := keying.Sum("shop", a)
	keyFor := func(arg driver.Value) string {
		key, _ := keys.Key(&statement, nil, []driver.NamedValue{{Value: arg}})
		return string(key)
	}
	fmt.Println(keyFor(1) == keyFor("1"))
	// Output:
	// select name from products where id = $1 true
	// false
}
