// Package tags turns what a statement touches into the tags that the cache
// keeps versions for. The names of tags are a stored format, shared through
// Redis and described in docs/formats.md.
//
// A table has four kinds of tag, so that reads by primary key outlive most
// writes to it:
//
//	            read by key   other read | write by key   insert of unknown key   other write
//	any change                    x      |      x                  x                  x
//	bulk             x                   |                                            x
//	row slot         x                   |      x
//	new rows    if a key is absent       |                         x
package tags

import (
	"database/sql/driver"
	"slices"
	"strconv"

	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// anyWrite moves with every write. Reads of unknown reach depend on it.
const anyWrite = "w"

func anyChange(family string) string { return "t:" + family }
func bulk(family string) string      { return "b:" + family }
func newRows(family string) string   { return "n:" + family }

func rowSlot(family string, slot Slot) string {
	var digits [5]byte
	return "r:" + string(strconv.AppendUint(digits[:0], uint64(slot), 10)) + ":" + family
}

// User returns the tags for those of a user.
func User(names []string) []string {
	if len(names) == 0 {
		return nil
	}
	tags := make([]string, len(names))
	for i, name := range names {
		tags[i] = "u:" + name
	}
	return tags
}

// maxReadKeys bounds the keys of a read that depends on rows.
const maxReadKeys = 128

// Read is what a result depends on.
type Read struct {
	// Tags must all be noted before the load.
	Tags []string
	// ByKey is set if it depends on rows of its table, not on all of it.
	ByKey bool

	complete int // the number of rows that shows that no key is absent; 0 if none does
}

// ForRead returns the dependencies of a query.
func ForRead(st *statement.Statement, plan *catalog.Plan, args []driver.NamedValue) Read {
	if plan.Flags&statement.ReadsAnything != 0 {
		// The tables are still named, for invalidation by table to find.
		return Read{Tags: append(tableTags(plan.ReadFamilies, ""), anyWrite)}
	}
	if st.Keyed == nil || plan.Key == nil {
		return Read{Tags: tableTags(plan.ReadFamilies, "")}
	}
	keys, ok := matchedKeys(st.Keyed.Matches, plan.Key, args, maxReadKeys)
	if !ok {
		return Read{Tags: tableTags(plan.ReadFamilies, "")}
	}
	family := plan.Key.Family
	r := Read{Tags: append(tableTags(plan.ReadFamilies, family), bulk(family)), ByKey: true}
	for _, key := range keys {
		r.Tags = append(r.Tags, rowSlot(family, slotOf(key)))
	}
	r.Tags = append(r.Tags, newRows(family))
	// What looks like a column may be an aggregate, as in t.count.
	if st.Keyed.RowForRow && !slices.ContainsFunc(st.Fields, func(name string) bool { return !slices.Contains(plan.Key.TableColumns, name) }) {
		r.complete = len(keys)
	}
	return r
}

// For returns the tags that a result of so many rows depends on.
func (r Read) For(rows int) []string {
	if r.complete > 0 && rows == r.complete {
		return slices.Clip(r.Tags[:len(r.Tags)-1]) // no new row can have one of its keys
	}
	return r.Tags
}

func tableTags(families []string, except string) []string {
	tags := make([]string, 0, len(families)+3)
	for _, family := range families {
		if family != except {
			tags = append(tags, anyChange(family))
		}
	}
	return tags
}
