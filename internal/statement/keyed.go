package statement

import (
	"iter"
	"slices"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/lex"
)

// Keyed describes a statement on a single table that names values of its
// columns. If those turn out to be the primary key, it touches no other rows.
type Keyed struct {
	// Matches all hold for every row that is read, updated or deleted. An
	// INSERT has one, for the rows that it adds, with no Columns if it lists none.
	Matches []Match

	// RowForRow is set for a SELECT that gives at most one row for each row
	// of the table, and none for any other reason.
	RowForRow bool

	// Conflict holds the columns of ON CONFLICT (...) DO UPDATE.
	Conflict []string
}

// Match says that the columns of a row equal one of Rows.
type Match struct {
	Columns []string
	Rows    [][]Operand
}

// maxNesting bounds the parentheses that are searched for conditions.
const maxNesting = 8

func parseKeyed(ts lex.Tokens) *Keyed {
	if slices.ContainsFunc(ts[1:], func(t lex.Token) bool {
		return t.In("select", "table", "union", "intersect", "except", "join")
	}) {
		return nil
	}
	k, where := new(Keyed), -1
	switch {
	case ts.Match(0, "insert", "into"):
		return parseInsert(ts)
	case ts.Match(0, "delete", "from"):
		where = pastRelation(ts, 2)
	case ts[0].Is("update"):
		where = findKeyword(ts, "where", "from")
	case ts[0].Is("select"):
		from := findKeyword(ts, "from")
		where = pastRelation(ts, from+1)
		// Aggregates and set-returning functions need parentheses.
		k.RowForRow = !slices.ContainsFunc(ts[:max(from, 0)], func(t lex.Token) bool { return t.Is("(") })
	}
	if !ts.At(where).Is("where") || findKeyword(ts[where:], "or") >= 0 {
		return nil
	}
	conditions := ts[where+1:]
	if end := findKeyword(conditions, "group", "having", "window", "order", "limit", "offset", "fetch", "for", "returning"); end >= 0 {
		k.RowForRow = k.RowForRow && !slices.ContainsFunc(conditions[end:], func(t lex.Token) bool { return t.In("(", "group", "having") })
		conditions = conditions[:end]
	}
	if k.Matches = conjuncts(conditions, 0); k.Matches == nil {
		return nil
	}
	return k
}

func pastRelation(ts lex.Tokens, i int) int {
	_, next, ok := relationAt(ts, i)
	if !ok {
		return -1
	}
	return skipAlias(ts, next)
}

// outermost yields the places of the words outside all brackets and CASE expressions.
func outermost(ts lex.Tokens) iter.Seq[int] {
	return func(yield func(int) bool) {
		depth := 0
		for i, t := range ts {
			switch {
			case t.Kind == lex.Word && ts.At(i-1).In(".", "as"):
			case t.In("(", "[", "case"):
				depth++
			case t.In(")", "]", "end"):
				depth--
			case depth == 0 && t.Kind == lex.Word && !yield(i):
				return
			}
		}
	}
}

func findKeyword(ts lex.Tokens, words ...string) int {
	for i := range outermost(ts) {
		if ts[i].In(words...) && (!ts[i].Is("from") || !isDistinctFrom(ts, i)) {
			return i
		}
	}
	return -1
}

// conjuncts returns the matches among conditions that are joined by AND.
func conjuncts(ts lex.Tokens, nesting int) []Match {
	if nesting > maxNesting || findKeyword(ts, "or") >= 0 {
		return nil
	}
	var matches []Match
	start, betweens := 0, 0
	add := func(end int) {
		part := ts[start:end]
		if m, ok := match(part); ok {
			matches = append(matches, m)
		} else if part.At(0).Is("(") && endOfItem(part, 1, len(part)) == len(part)-1 {
			matches = append(matches, conjuncts(part[1:len(part)-1], nesting+1)...)
		}
		start = end + 1
	}
	for i := range outermost(ts) {
		switch {
		case ts[i].Is("between"):
			betweens++
		case ts[i].Is("and") && betweens > 0:
			betweens--
		case ts[i].Is("and"):
			add(i)
		}
	}
	add(len(ts))
	return matches
}

// match reads a condition that is, in full, one of
//
//	column = x    x = column    column = ANY (x)    column IN (x, y)    (a, b) IN ((x, y), ...)
func match(ts lex.Tokens) (m Match, ok bool) {
	if o, next := operandAt(ts, 0); o.Known && ts.At(next).Is("=") {
		column, end, ok := columnAt(ts, next+1)
		return Match{[]string{column}, [][]Operand{{o}}}, ok && end == len(ts)
	}
	var i int
	if ts.At(0).Is("(") {
		m.Columns, i, ok = listAt(ts, 0, columnAt)
	} else {
		m.Columns = make([]string, 1)
		m.Columns[0], i, ok = columnAt(ts, 0)
	}
	if !ok {
		return m, false
	}
	row := func(ts lex.Tokens, i int) ([]Operand, int, bool) {
		if ts.At(i).Is("(") {
			operands, next, ok := listAt(ts, i, knownAt)
			return operands, next, ok && len(operands) == len(m.Columns)
		}
		o, next, ok := knownAt(ts, i)
		return []Operand{o}, next, ok && len(m.Columns) == 1
	}
	switch {
	case ts.Match(i, "=", "any", "(", "array", "["):
		m.Rows, i, ok = listAt(ts, i+4, row)
		ok, i = ok && ts.At(i).Is(")"), i+1
	case ts.Match(i, "=", "any", "("):
		m.Rows = make([][]Operand, 1)
		m.Rows[0], i, ok = row(ts, i+2)
		if ok = ok && len(m.Columns) == 1; ok {
			array := &m.Rows[0][0]
			array.Array, array.Cast = true, strings.TrimSuffix(array.Cast, "[]")
		}
	case ts.At(i).Is("="):
		m.Rows = make([][]Operand, 1)
		m.Rows[0], i, ok = row(ts, i+1)
	case ts.Match(i, "in", "("):
		m.Rows, i, ok = listAt(ts, i+1, row)
	default:
		return m, false
	}
	return m, ok && i == len(ts)
}

// listAt reads the items between the bracket at i and its partner.
func listAt[T any](ts lex.Tokens, i int, item func(lex.Tokens, int) (T, int, bool)) (items []T, next int, ok bool) {
	for {
		value, next, ok := item(ts, i+1)
		if !ok || !ts.At(next).In(",", ")", "]") {
			return nil, next, false
		}
		if items, i = append(items, value), next; !ts[i].Is(",") {
			return items, i + 1, true
		}
	}
}

func knownAt(ts lex.Tokens, i int) (Operand, int, bool) {
	o, next := operandAt(ts, i)
	return o, next, o.Known
}

func columnAt(ts lex.Tokens, i int) (column string, next int, ok bool) {
	// These words are values, even if a column has their name.
	if t := ts.At(i); !t.IsName() || t.In("user", "current_user", "session_user", "system_user", "current_role",
		"current_catalog", "current_schema", "true", "false", "null") {
		return "", i, false
	}
	name, next := nameAt(ts, i)
	return name.Name, next, true
}

func parseInsert(ts lex.Tokens) *Keyed {
	_, i, _ := relationAt(ts, 2)
	if ts.At(i).Is("as") {
		i += 2
	}
	var m Match
	if columns, next, ok := nameList(ts, i); ok {
		m.Columns, i = columns, next
	}
	if ts.Match(i, "overriding", "system", "value") {
		i += 3
	}
	switch {
	case ts.Match(i, "default", "values"):
		m.Rows, i = [][]Operand{nil}, i+2
	case ts.Match(i, "values", "("):
		for more := true; more; more = ts.Match(i, ",", "(") {
			row, next, ok := listAt(ts, i+1, expressionAt)
			if !ok {
				return nil
			}
			m.Rows, i = append(m.Rows, row), next
		}
	default:
		return nil
	}
	k := &Keyed{Matches: []Match{m}}
	if ts.Match(i, "on", "conflict") {
		k.Conflict, _, _ = nameList(ts, i+2)
	}
	return k
}

// expressionAt reads any item of a list, which is Known only if it is a plain operand.
func expressionAt(ts lex.Tokens, i int) (Operand, int, bool) {
	end := endOfItem(ts, i, len(ts))
	if o, next := operandAt(ts, i); next == end {
		return o, end, true
	}
	return Operand{}, end, true
}
