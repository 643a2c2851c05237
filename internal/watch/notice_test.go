package watch

import (
	"crypto/sha256"
	"fmt"
	"reflect"
	"testing"

	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// These payloads are format 1. They must stay readable in every release.
func TestNoticeFormat(t *testing.T) {
	for payload, want := range map[string]Notice{
		`{"v":1,"schema":"app","table":"Items","key":["a","b"],"slots":[0,65535]}`: {
			Version: 1, Schema: "app", Table: "Items", Key: []string{"a", "b"}, Slots: []tags.Slot{0, 65535},
		},
		`{"v":1,"schema":"app","table":"items"}`: {Version: 1, Schema: "app", Table: "items"},
		`{"v":1,"ddl":true}`:                     {Version: 1, DDL: true},
		`{"v":2,"table":{"a later":"form"}}`:     {Version: 2, DDL: true},
	} {
		if got, err := parseNotice(payload); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v, %v", payload, got, err)
		}
	}
	for _, payload := range []string{"", "null", "[]", `{"v":1}`, `{"ddl":true}`, `{"v":1,"schema":"a","table":"b","slots":[65536]}`} {
		if _, err := parseNotice(payload); err == nil {
			t.Errorf("%s passes", payload)
		}
	}
}

// Installed functions are not replaced unless a superuser installs again, so a
// change to them needs new names, with the next version.
func TestFunctionsOfVersionOneDoNotChange(t *testing.T) {
	if got := fmt.Sprintf("%x", sha256.Sum256([]byte(functionsSQL+ddlSQL))); got != "7b08683ac6203f5c6750c7994ebd0258436a78b73421358b3e2df664ce2a5af2" {
		t.Errorf("the functions have changed to %s", got)
	}
}

func FuzzNotice(f *testing.F) {
	f.Add(`{"v":1,"schema":"app","table":"items","key":["id"],"slots":[1]}`)
	f.Fuzz(func(t *testing.T, payload string) {
		if n, err := parseNotice(payload); err == nil && !n.DDL && (n.Schema == "" || n.Table == "") {
			t.Errorf("%+v names nothing", n)
		}
	})
}
