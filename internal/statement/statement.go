// Package statement reads from the text of SQL what it may do: which names it
// reads, writes and calls, and how it changes the transaction and the session.
// What the names mean is for package catalog to say.
//
// It is not a parser, and it may claim too much but never too little.
package statement

import (
	"slices"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/lex"
)

// Statement describes the text of one or more statements. It is immutable.
type Statement struct {
	Refs
	// Signature is the same for statements with equal Refs.
	Signature string

	// Query is set for a single query that, going by its text, only reads.
	Query bool
	// Params is the highest $n.
	Params int
	// Temporary is set if it speaks of temporary objects.
	Temporary bool
	// Backslash is set if this description holds only while
	// standard_conforming_strings is on.
	Backslash bool

	// Commits is set if it may commit even if it fails or leaves a transaction open.
	Commits bool
	// RollsBack is set if it does nothing but roll the transaction back.
	RollsBack bool
	// Rewinds is set if it may undo settings that the transaction has made.
	Rewinds bool
	// Begins is set if it starts a transaction or sets its mode.
	Begins bool

	// Settings lists its changes to the session, in order.
	Settings []Setting
	// Prepares and Executes list its SQL-level PREPARE and EXECUTE commands.
	Prepares []Prepared
	Executes []string
	// Several is set for more than one statement.
	Several bool

	// Keyed is set if it may be confined to rows that it names by key.
	Keyed *Keyed
}

// Prepared is the statement that PREPARE gives a name.
type Prepared struct {
	Name string
	Refs Refs
}

// Unreadable stands for SQL whose text says nothing.
var Unreadable = func() *Statement {
	st := &Statement{Refs: Refs{Flags: Unknown}, Commits: true, Rewinds: true}
	st.Signature = st.Settle()
	return st
}()

// Parse describes sql.
func Parse(sql string) *Statement {
	script := lex.Scan(sql)
	if script.Escaped {
		return Unreadable
	}
	st := &Statement{Backslash: script.Backslash}
	for _, t := range script.Tokens {
		st.Params = max(st.Params, t.Ordinal())
		st.Temporary = st.Temporary || t.In("temp", "temporary") || t.IsName() && strings.HasPrefix(t.Name(), "pg_temp")
	}
	commands := split(script.Tokens)
	for _, ts := range commands {
		st.command(ts)
	}
	st.Several = len(commands) > 1
	if len(commands) != 1 {
		st.Query, st.RollsBack = false, false
	}
	if len(st.Writes) > 0 || len(st.Settings) > 0 || st.Flags&Effects != 0 {
		st.Query = false
	}
	st.Signature = st.Settle()
	if len(commands) == 1 && len(st.Reads)+len(st.Writes) == 1 {
		st.Keyed = parseKeyed(commands[0])
	}
	return st
}

func split(ts lex.Tokens) []lex.Tokens {
	var commands []lex.Tokens
	for len(ts) > 0 {
		end := slices.IndexFunc(ts, func(t lex.Token) bool { return t.Is(";") })
		if end < 0 {
			end = len(ts)
		}
		if end > 0 {
			commands = append(commands, ts[:end])
		}
		ts = ts.From(end + 1)
	}
	return commands
}

func (st *Statement) command(ts lex.Tokens) {
	switch ts[0].Text {
	case "select", "values", "table", "with", "(":
		st.Query = true
		st.query(ts)
	case "insert", "update", "delete", "merge":
		st.Flags |= Effects
		known := len(st.Writes)
		if st.query(ts); len(st.Writes) == known {
			st.Flags |= WritesAnything // a syntax that came after this code
		}
	case "declare":
		st.Flags |= Effects
		st.query(ts)
	case "call":
		st.Flags |= Effects
		st.Commits = true
		st.query(ts)
	case "explain":
		st.explain(ts)
	case "prepare":
		st.prepare(ts)
	case "execute":
		st.execute(ts)
	case "set", "reset", "discard":
		st.set(ts)
	case "begin", "start":
		st.Begins = true
	case "commit", "end":
		st.Commits = true
		if ts.At(1).Is("prepared") { // prepared by any session, with any content
			st.Flags |= WritesAnything | ChangesSchema
		}
		st.Rewinds = true
	case "rollback", "abort":
		st.RollsBack = !slices.ContainsFunc(ts, func(t lex.Token) bool { return t.In("to", "prepared") })
		st.Rewinds = true
	case "savepoint", "release", "show", "deallocate", "fetch", "move", "close":
	case "vacuum", "analyze", "analyse", "checkpoint", "reindex", "cluster":
		st.Flags |= Effects
	default:
		if !st.utility(ts) {
			st.Flags |= Unknown
			st.Commits = true
		}
		if ts[0].Is("do") {
			st.Flags |= quotedFlags(ts)
		}
		// COPY and CREATE ... AS hold queries, and those may call anything.
		if ts[0].Is("copy") || ts[0].Is("create") && isCreateAs(ts) {
			st.query(ts)
		}
	}
}

func isCreateAs(ts lex.Tokens) bool {
	return slices.ContainsFunc(ts[:min(len(ts), 4)], func(t lex.Token) bool { return t.In("table", "materialized") }) &&
		slices.ContainsFunc(ts, func(t lex.Token) bool { return t.Is("select") })
}

func (st *Statement) query(ts lex.Tokens) {
	s := scanner{Refs: &st.Refs, ts: ts}
	s.scan()
	st.setConfigs(ts, s.setConfigs)
}

// explain treats EXPLAIN as the statement itself, which ANALYZE runs.
func (st *Statement) explain(ts lex.Tokens) {
	i := 1
	if ts.At(i).Is("(") && !ts.At(i+1).In("select", "values", "table", "with", "(") {
		for i < len(ts) && !ts[i-1].Is(")") {
			i++
		}
	}
	for ts.At(i).In("analyze", "analyse", "verbose") {
		i++
	}
	st.Flags |= Effects
	if i < len(ts) && !ts[i].Is("explain") {
		known := len(st.Settings)
		st.command(ts[i:])
		for i := range st.Settings[known:] {
			st.Settings[known+i].Exact = false
		}
	}
}

func (st *Statement) prepare(ts lex.Tokens) {
	if ts.At(1).Is("transaction") && ts.At(2).Kind == lex.String {
		st.Commits, st.Rewinds = true, true
		return
	}
	as := slices.IndexFunc(ts, func(t lex.Token) bool { return t.Is("as") })
	if as < 2 || !ts[1].IsName() {
		st.Flags |= Unknown
		return
	}
	p := Prepared{Name: ts[1].Name()}
	p.Refs.scanNested(ts[as+1:], false)
	st.Prepares = append(st.Prepares, p)
}

func (st *Statement) execute(ts lex.Tokens) {
	if !ts.At(1).IsName() {
		st.Flags |= Unknown
		return
	}
	st.Flags |= Effects
	st.Executes = append(st.Executes, ts[1].Name())
	st.scanNested(ts[2:], false)
}

// withDefaults lists what ALTER can give settings for new sessions.
var withDefaults = []string{"database", "role", "user"}

// utility handles the commands that may also stand in a function body. It
// reports false if ts is none of them.
func (r *Refs) utility(ts lex.Tokens) bool {
	switch ts[0].Text {
	case "truncate":
		r.truncate(ts)
	case "refresh":
		i := 3 // MATERIALIZED VIEW
		if ts.At(i).Is("concurrently") {
			i++
		}
		name, _, ok := relationAt(ts, i)
		if !ok {
			return false
		}
		r.Writes = append(r.Writes, Write{Name: name, Ops: Replace})
	case "copy":
		i := 1
		if ts.At(i).Is("binary") {
			i++
		}
		name, next, ok := relationAt(ts, i)
		if _, end, listed := nameList(ts, next); listed {
			next = end
		}
		if ok && !ts.At(next).Is("to") {
			r.Writes = append(r.Writes, Write{Name: name, Ops: Insert})
		}
	case "lock", "notify", "listen", "unlisten":
	case "create", "alter", "drop", "grant", "revoke", "comment", "reassign", "import", "security":
		r.Flags |= WritesAnything | ChangesSchema
		if ts[0].Is("alter") && ts.At(1).In(withDefaults...) && findKeyword(ts, "set", "reset") > 0 {
			r.Flags |= ChangesDefaults
		}
	default:
		return false
	}
	r.Flags |= Effects
	return true
}

func (r *Refs) truncate(ts lex.Tokens) {
	first, i := len(r.Writes), 0
	if ts.At(1).Is("table") {
		i++
	}
	for more := true; more; more = ts.At(i).Is(",") {
		name, next, ok := relationAt(ts, i+1)
		if !ok {
			r.Flags |= Unknown
			return
		}
		r.Writes, i = append(r.Writes, Write{Name: name, Ops: Truncate}), next
	}
	if ts.At(i).Is("cascade") || ts.Match(i+1, "identity", "cascade") {
		for i := range r.Writes[first:] {
			r.Writes[first+i].Ops |= Cascade
		}
	}
}

// ParseName reads the name of a relation as it is written in SQL. Any other
// text is taken as a name that lacks only its quotes.
func ParseName(text string) Name {
	script := lex.Scan(text)
	if !script.Irregular && !script.Escaped && len(script.Comments) == 0 && script.Tokens.At(0).IsName() {
		if name, end := nameAt(script.Tokens, 0); end == len(script.Tokens) {
			return name
		}
	}
	return Name{Name: text}
}

// Replacing stands for a change to the rows of a relation that has been made
// elsewhere. What that change set off is not part of it.
func Replacing(name Name) *Statement {
	st := &Statement{Refs: Refs{Writes: []Write{{Name: name, Ops: Replace}}}}
	st.Signature = st.Settle()
	return st
}
