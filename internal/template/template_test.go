package template

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"slices"
	"strings"
	"testing"
)

func TestExpand(t *testing.T) {
	seven := int32(7)
	var args []driver.NamedValue
	for _, value := range []driver.Value{&seven, "$1", sql.NullInt64{Int64: 7, Valid: true}, []int{1, 2}, nil, struct{}{}} {
		args = append(args, driver.NamedValue{Value: value})
	}
	got, err := Expand([]string{"a", "u:$1", "$2$3", "x$4-$5", "cost$"}, args)
	if want := []string{"a", "u:7", "$17", "x1-NULL", "x2-NULL", "cost$"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := Expand([]string{"$6"}, args); !errors.Is(err, ErrArgument) {
		t.Errorf("a struct gave %v", err)
	}
	if _, err := Expand([]string{"u:$7"}, args); err == nil || !strings.Contains(err.Error(), "$7") {
		t.Errorf("a missing argument gave %v", err)
	}
}
