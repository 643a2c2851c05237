package tags

import (
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

func planFor(columns ...catalog.KeyColumn) *catalog.Plan {
	families := []string{"public.t"}
	return &catalog.Plan{ReadFamilies: families, WriteFamilies: families, Key: &catalog.Key{Family: families[0], Columns: columns}}
}

func written(plan *catalog.Plan, sql string, args ...driver.Value) string {
	named := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		named[i].Value = arg
	}
	var c Changes
	c.AddStatement(statement.Parse(sql), plan, named)
	return strings.Join(slices.Sorted(slices.Values(c.Tags())), " ")
}

var byID = planFor(catalog.KeyColumn{Name: "id", Type: catalog.Integer})

// These names are format 1. Nodes of different releases, and installed watch
// triggers, must agree on them.
func TestTagFormat(t *testing.T) {
	composite := planFor(catalog.KeyColumn{Name: "b", Type: catalog.Text}, catalog.KeyColumn{Name: "a", Type: catalog.UUID})
	for _, c := range [][2]string{
		{written(byID, "DELETE FROM t WHERE id = 1"), "r:27526:public.t t:public.t w"},
		{written(byID, "DELETE FROM t"), "b:public.t t:public.t w"},
		{written(byID, "INSERT INTO t DEFAULT VALUES"), "n:public.t t:public.t w"},
		{written(composite, "DELETE FROM t WHERE a = $1 AND b = 'é '", [16]byte{15: 1}), "r:13127:public.t t:public.t w"},
		{fmt.Sprint(ForRead(statement.Parse("SELECT FROM t WHERE id = 1"), byID, nil).For(0)), "[b:public.t r:27526:public.t n:public.t]"},
		{fmt.Sprint(User([]string{"x"})), "[u:x]"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
}

type colour int

func (colour) String() string { return "2" }

func TestOnlyCertainSpellingsNameARow(t *testing.T) {
	const remove = "DELETE FROM t WHERE id = $1"
	for _, arg := range []driver.Value{int8(1), uint64(1), new(new(1)), " +001 "} {
		if got, want := written(byID, remove, arg), written(byID, remove, 1); got != want {
			t.Errorf("%#v gave %s", arg, got)
		}
	}
	for _, arg := range []driver.Value{1.0, "1.0", "0x1", "1_0", []byte("1"), true, colour(1), struct{}{}} {
		if got := written(byID, remove, arg); !strings.HasPrefix(got, "b:") {
			t.Errorf("%#v gave %s", arg, got)
		}
	}
}

func TestChangesAreBounded(t *testing.T) {
	var c Changes
	for table := range 100 {
		for slot := range Slot(1000) {
			c.addRows(fmt.Sprint("t", table), []Slot{slot})
		}
	}
	if n := len(c.Tags()); n > maxTags+300 || c.All {
		t.Errorf("%d tags for 100,000 rows; everything: %v", n, c.All)
	}
	for tag := range 2 * maxTags {
		c.AddUser([]string{fmt.Sprint(tag)})
	}
	if !c.All || len(c.user) > maxTags+1 {
		t.Errorf("%d tags of the user's; everything: %v", len(c.user), c.All)
	}
}
