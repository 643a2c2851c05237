package tags

import (
	"crypto/sha256"
	"database/sql/driver"
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/cachedpgx/cachedpgx/internal/argtext"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// Slot stands for the rows of a table whose keys hash alike. Their fixed number
// bounds the versions that a table can have.
type Slot uint16

// slotOf hashes a key in its canonical form: the text of its columns, in the
// order of the primary key, with commas between them. The watch triggers do the
// same in SQL.
func slotOf(key string) Slot {
	sum := sha256.Sum256([]byte(key))
	return Slot(binary.BigEndian.Uint16(sum[:]))
}

var castsTo = map[catalog.KeyType][]string{
	catalog.Integer: {"", "int", "integer", "bigint", "smallint", "int2", "int4", "int8"},
	catalog.UUID:    {"", "uuid"},
	catalog.Text:    {"", "text", "varchar"},
}

// canonical returns the one spelling of a value in a key column, or false if it
// is not certain what the server makes of it.
func canonical(value argtext.Scalar, t catalog.KeyType) (string, bool) {
	isString := value.Kind == argtext.String
	switch {
	case t == catalog.Integer && (isString || value.Kind == argtext.Int):
		n, err := strconv.ParseInt(strings.Trim(value.Text, " "), 10, 64)
		return strconv.FormatInt(n, 10), err == nil
	case t == catalog.UUID && (isString || value.Kind == argtext.UUID):
		hex := strings.ToLower(strings.ReplaceAll(strings.Trim(value.Text, "{}"), "-", ""))
		if len(hex) != 32 || strings.Trim(hex, "0123456789abcdef") != "" {
			return "", false
		}
		return hex[:8] + "-" + hex[8:12] + "-" + hex[12:16] + "-" + hex[16:20] + "-" + hex[20:], true
	case t == catalog.Text && isString:
		// A varchar column drops trailing spaces that do not fit. The watch
		// triggers hash UTF-8, whatever the client's encoding is.
		return strings.TrimRight(value.Text, " "), utf8.ValidString(value.Text)
	}
	return "", false
}

// spellings returns the canonical values that an operand stands for. NULL
// equals no key.
func spellings(o statement.Operand, t catalog.KeyType, args []driver.NamedValue, limit int) ([]string, bool) {
	values, ok := o.Values(args, limit)
	if !ok || !slices.Contains(castsTo[t], o.Cast) {
		return nil, false
	}
	texts := make([]string, 0, len(values))
	for _, value := range values {
		if value.Kind == argtext.Null {
			continue
		}
		text, ok := canonical(value, t)
		if !ok {
			return nil, false
		}
		texts = append(texts, text)
	}
	return texts, true
}

// matchedKeys returns keys among which are those of all rows that satisfy
// matches, or false if it cannot name them in limit keys. A key may be listed
// more than once.
func matchedKeys(matches []statement.Match, key *catalog.Key, args []driver.NamedValue, limit int) ([]string, bool) {
	if m := matches[0]; len(key.Columns) == 1 && len(m.Rows) == 1 && len(m.Columns) == 1 && m.Columns[0] == key.Columns[0].Name {
		if keys, ok := spellings(m.Rows[0][0], key.Columns[0].Type, args, limit); ok {
			return keys, true // the usual case needs no tuples
		}
	}
	tuples := [][]string{make([]string, len(key.Columns))}
	bound := make([]bool, len(key.Columns))
	for _, m := range matches {
		extended, covered, ok := extend(tuples, bound, m, key, args, limit)
		if ok {
			tuples, bound = extended, covered
		}
	}
	if slices.Contains(bound, false) {
		return nil, false
	}
	keys := make([]string, len(tuples))
	for i, tuple := range tuples {
		keys[i] = strings.Join(tuple, ",")
	}
	return keys, true
}

// extend combines each of tuples with each row of m, for the key columns that
// are not yet bound.
func extend(tuples [][]string, bound []bool, m statement.Match, key *catalog.Key, args []driver.NamedValue, limit int) (_ [][]string, _ []bool, ok bool) {
	covered := slices.Clone(bound)
	var all [][]string
	for _, row := range m.Rows {
		partial := tuples
		for k, column := range key.Columns {
			i := slices.Index(m.Columns, column.Name)
			if i < 0 || bound[k] {
				continue
			}
			covered[k] = true
			texts, ok := spellings(row[i], column.Type, args, limit)
			if !ok || len(partial)*len(texts) > limit {
				return nil, nil, false
			}
			var longer [][]string
			for _, tuple := range partial {
				for _, text := range texts {
					longer = append(longer, slices.Clone(tuple))
					longer[len(longer)-1][k] = text
				}
			}
			partial = longer
		}
		if all = append(all, partial...); len(all) > limit {
			return nil, nil, false
		}
	}
	return all, covered, !slices.Equal(covered, bound)
}

// insertedKeys returns the keys that an INSERT spells out, and whether those are all.
func insertedKeys(m statement.Match, key *catalog.Key, args []driver.NamedValue) (keys []string, complete bool) {
	columns := m.Columns
	if columns == nil {
		columns = key.TableColumns
	}
	if len(m.Rows) > maxRowsPerTable {
		return nil, false
	}
	for _, row := range m.Rows {
		one := statement.Match{Columns: columns[:min(len(columns), len(row))], Rows: [][]statement.Operand{row}}
		found, ok := matchedKeys([]statement.Match{one}, key, args, 1)
		if !ok || len(found) == 0 {
			return nil, false
		}
		keys = append(keys, found[0])
	}
	return keys, true
}
