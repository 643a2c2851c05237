// Package tags turns what a statement touches into the tags that the cache
// keeps versions for. The names of tags are a stored format, shared through
// Redis and described in docs/formats.md.
//
// A write that knows its table's columns tells, for the primary key and for each
// column, the values of the rows that it changes, or that it does not know them.
// It also tells which columns it sets. A read depends on the values that its
// rows must have, and on the columns that it mentions.
package tags

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/extent"
	"github.com/cachedpgx/cachedpgx/internal/marked"
)

// anyWrite moves with every write. Reads of unknown reach depend on it.
const anyWrite = "w"

// anyChange moves with every write to a table.
func anyChange(family string) string { return "t:" + family }

// untold stands in for anyChange in a write that tells all of the tags below.
// For a read that depends on it, it moves with the writes that do not.
func untold(table *extent.Relation) string {
	return marked.Tag(anyChange(table.Family()), table.Layout())
}

// The tags of whole rows: one has been inserted, deleted, or had a column set.
func rowCame(family string) string               { return "c:" + family }
func rowWent(family string) string               { return "d:" + family }
func columnSet(family string, column int) string { return "s:" + strconv.Itoa(column) + ":" + family }

// place is where a value is told. It is the start of the tags for that.
type place struct {
	slot    string // followed by a slot
	unknown string // for values that are not known
	family  string
}

// oldKey and newKey are the places of the primary keys of rows that have been
// changed, and that have been added. They share their slots.
func oldKey(family string) place { return place{"r:", "b:", family} }
func newKey(family string) place { return place{"r:", "n:", family} }

// oldValue is the place of a column's values in rows that have been updated or deleted.
func oldValue(family string, column int) place { return columnPlace("o", family, column) }

// newValue is the place of the values that a column has been given.
func newValue(family string, column int) place { return columnPlace("v", family, column) }

func columnPlace(letter, family string, column int) place {
	prefix := letter + strconv.Itoa(column) + ":"
	return place{prefix, prefix + ":", family}
}

func (p place) unknownTag() string { return p.unknown + p.family }

func (p place) appendTags(tags []string, slots []Slot) []string {
	for _, slot := range slots {
		var digits [5]byte
		tags = append(tags, p.slot+string(strconv.AppendUint(digits[:0], uint64(slot), 10))+":"+p.family)
	}
	return tags
}

// NamesValue reports whether a tag is that of a slot, and so of a key or a value that is known.
func NamesValue(tag string) bool {
	kind, rest, _ := strings.Cut(tag, ":")
	return kind != "" && strings.ContainsAny(kind[:1], "rov") && !strings.HasPrefix(rest, ":")
}

// watching returns the tags of which one moves if a write tells any of slots here.
func (p place) watching(slots []Slot) []string {
	return append(p.appendTags(make([]string, 0, len(slots)+1), slots), p.unknownTag())
}

// Slot stands for the values that hash alike. Their fixed number bounds the
// versions that a column can have.
type Slot uint16

// slotsOf hashes values, or keys, as PostgreSQL prints them. A varchar column
// drops trailing spaces that do not fit. The watch triggers do the same in SQL.
func slotsOf(values []string) []Slot {
	slots := make([]Slot, len(values))
	for i, value := range values {
		sum := sha256.Sum256([]byte(strings.TrimRight(value, " ")))
		slots[i] = Slot(binary.BigEndian.Uint16(sum[:]))
	}
	return slots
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
