package tags

import (
	"database/sql/driver"
	"maps"
	"slices"

	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// Past these limits a set of changes names less and covers more.
const (
	maxRowsPerTable = 1024
	maxTags         = 8192
)

// Changes collects what one or more writes outdate. The zero value is empty.
type Changes struct {
	// All is set if everything is outdated, and Schema if the catalog is too.
	All, Schema bool
	// Defaults is set if new sessions may differ from those that are open.
	Defaults bool

	tables []tableChange // rarely more than a few
	user   map[string]struct{}
	slots  int // in all tables
}

type tableChange struct {
	family        string
	bulk, newRows bool
	slots         []Slot // in order, without repeats
}

// Empty reports whether nothing is outdated.
func (c *Changes) Empty() bool { return !c.All && len(c.tables)+len(c.user) == 0 }

// AddStatement adds what a statement may have written.
func (c *Changes) AddStatement(st *statement.Statement, plan *catalog.Plan, args []driver.NamedValue) {
	c.Schema = c.Schema || plan.Flags&statement.ChangesSchema != 0
	c.Defaults = c.Defaults || plan.Flags&statement.ChangesDefaults != 0
	if c.All = c.All || c.Schema || plan.Flags&statement.WritesAnything != 0; c.All {
		return
	}
	for _, family := range plan.WriteFamilies {
		if plan.Key == nil || family != plan.Key.Family || !c.addKeyed(st, plan.Key, args) {
			c.addTable(family)
		}
	}
}

// addKeyed reports false if the statement may touch rows that it does not name.
func (c *Changes) addKeyed(st *statement.Statement, key *catalog.Key, args []driver.NamedValue) bool {
	if st.Keyed == nil || len(st.Writes) != 1 {
		return false
	}
	var keys []string
	if ops := st.Writes[0].Ops; ops&statement.Insert == 0 {
		var ok bool
		if keys, ok = matchedKeys(st.Keyed.Matches, key, args, maxRowsPerTable); !ok {
			return false
		}
	} else {
		var complete bool
		keys, complete = insertedKeys(st.Keyed.Matches[0], key, args)
		if ops&statement.Update != 0 && (!complete || !isKey(st.Keyed.Conflict, key)) {
			return false
		}
		if !complete {
			c.table(key.Family).newRows = true
		}
	}
	slots := make([]Slot, len(keys))
	for i, key := range keys {
		slots[i] = slotOf(key)
	}
	c.addRows(key.Family, slots)
	return true
}

func isKey(columns []string, key *catalog.Key) bool {
	return len(columns) == len(key.Columns) &&
		!slices.ContainsFunc(key.Columns, func(c catalog.KeyColumn) bool { return !slices.Contains(columns, c.Name) })
}

// addTable adds a change to any rows of a table.
func (c *Changes) addTable(family string) {
	t := c.table(family)
	c.slots -= len(t.slots)
	*t = tableChange{family: family, bulk: true}
}

// AddAnnounced adds a change that a watch trigger has announced, for which plan
// is that of statement.Replacing. slots count only if they were made of the key
// that the plan knows.
func (c *Changes) AddAnnounced(st *statement.Statement, plan *catalog.Plan, columns []string, slots []Slot) {
	sameName := func(name string, column catalog.KeyColumn) bool { return name == column.Name }
	if plan.Key != nil && len(slots) > 0 && slices.EqualFunc(columns, plan.Key.Columns, sameName) {
		c.addRows(plan.Key.Family, slots)
	} else {
		c.AddStatement(st, plan, nil)
	}
}

// addRows adds a change to some rows of a table.
func (c *Changes) addRows(family string, slots []Slot) {
	t := c.table(family)
	if t.bulk {
		return
	}
	for _, slot := range slots {
		if i, seen := slices.BinarySearch(t.slots, slot); !seen {
			t.slots, c.slots = slices.Insert(t.slots, i, slot), c.slots+1
		}
	}
	if len(t.slots) > maxRowsPerTable || c.slots > maxTags {
		c.addTable(family)
	}
}

// AddUser adds tags of the user's.
func (c *Changes) AddUser(names []string) {
	for _, name := range names {
		if _, seen := c.user[name]; seen || c.All {
			continue
		}
		if c.user == nil {
			c.user = map[string]struct{}{}
		}
		c.user[name] = struct{}{}
		c.All = len(c.user) > maxTags
	}
}

// Add adds other's changes.
func (c *Changes) Add(other *Changes) {
	c.All, c.Schema, c.Defaults = c.All || other.All, c.Schema || other.Schema, c.Defaults || other.Defaults
	c.AddUser(slices.Collect(maps.Keys(other.user)))
	for _, t := range other.tables {
		if t.bulk {
			c.addTable(t.family)
			continue
		}
		c.addRows(t.family, t.slots)
		mine := c.table(t.family)
		mine.newRows = mine.newRows || t.newRows
	}
}

// table returns a table's changes, which move when another table is added.
func (c *Changes) table(family string) *tableChange {
	for i := range c.tables {
		if c.tables[i].family == family {
			return &c.tables[i]
		}
	}
	c.tables = append(c.tables, tableChange{family: family})
	return &c.tables[len(c.tables)-1]
}

// Tags returns the tags to invalidate, unless All is set.
func (c *Changes) Tags() []string {
	tags := make([]string, 0, len(c.user)+2*len(c.tables)+c.slots+1)
	if len(c.user) > 0 {
		tags = append(tags, User(slices.Collect(maps.Keys(c.user)))...)
	}
	if len(c.tables) > 0 {
		tags = append(tags, anyWrite)
	}
	for _, t := range c.tables {
		family := t.family
		tags = append(tags, anyChange(family))
		if t.bulk {
			tags = append(tags, bulk(family))
		} else if t.newRows {
			tags = append(tags, newRows(family))
		}
		for _, slot := range t.slots {
			tags = append(tags, rowSlot(family, slot))
		}
	}
	return tags
}

// CanBeByKey reports whether a statement is confined to rows that it names,
// when its arguments are of the types of the key.
func CanBeByKey(st *statement.Statement, plan *catalog.Plan) bool {
	if st.Keyed == nil || plan.Key == nil || plan.Flags&statement.WritesAnything != 0 {
		return false
	}
	args := make([]driver.NamedValue, st.Params)
	for i := range args {
		args[i].Value = "00000000000000000000000000000001" // an integer, a uuid and text
	}
	for _, m := range st.Keyed.Matches {
		for _, row := range m.Rows {
			if len(row) == 1 && row[0].Array && row[0].Param > 0 {
				args[row[0].Param-1].Value = nil
			}
		}
	}
	if len(st.Writes) > 0 {
		return new(Changes).addKeyed(st, plan.Key, args)
	}
	return ForRead(st, plan, args).ByKey
}
