// Package session follows what a connection's statements have done to its
// session, so that cached results are keyed by it and loaded under it.
//
// Plain changes are read from the statements themselves. After any other, the
// state is marked stale and read back from the server when it is next needed.
package session

import (
	"database/sql/driver"
	"slices"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/argtext"
	"github.com/cachedpgx/cachedpgx/internal/lex"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// Session is the state of one connection. It is not safe for concurrent use.
type Session struct {
	// hooked is set if new connections are set up by a function of the user's.
	hooked bool
	aged   bool // see Age

	values map[string]string
	scope  *Scope // of values; nil if it is to be worked out again

	stale    map[string]bool // settings to read back
	staleAll bool            // any of PostgreSQL's settings may have changed
	staleTmp bool            // temporary relations may have come or gone
	opaque   bool            // custom settings of unknown names may be set
	lost     bool            // the session cannot be described

	temporary []string // the names of its temporary relations
	txPath    *Path    // the path, where the open transaction has changed it
	prepared  map[string]*statement.Refs
}

// The limits on what is remembered of a session.
const (
	maxSettings = 256
	maxPrepared = 1024
)

// New returns the state of a new connection.
func New(hooked bool) Session { return Session{hooked: hooked, scope: Base} }

// Pristine reports whether a new connection would do as well as this one.
func (s *Session) Pristine() bool {
	return len(s.values)+len(s.temporary)+len(s.prepared) == 0 && !s.Stale() && !s.opaque && !s.lost
}

// Stale reports whether Refresh must be called before Scope.
func (s *Session) Stale() bool { return s.staleAll || s.staleTmp || len(s.stale) > 0 }

// Opaque reports whether the session may have custom settings that Scope lacks.
func (s *Session) Opaque() bool { return s.opaque }

// Scope returns how the session differs from a new one, or nil if that cannot be told.
func (s *Session) Scope() *Scope {
	if s.lost {
		return nil
	}
	if s.scope == nil {
		s.scope = newScope(s.values)
	}
	return s.scope
}

// Path returns what decides the meaning of names in the next statement.
func (s *Session) Path() Path {
	switch {
	case s.txPath != nil:
		return *s.txPath
	case s.lost || s.staleAll || len(s.stale) > 0 && slices.ContainsFunc(pathNames, func(name string) bool { return s.stale[name] }):
		return Path{Unknown: true}
	}
	return s.Scope().Path
}

// PathFor is Path for a statement that may itself change it on the way.
func (s *Session) PathFor(st *statement.Statement) Path {
	if slices.ContainsFunc(st.Settings, mayMovePath) || st.Several && st.Rewinds && s.txPath != nil {
		return Path{Unknown: true}
	}
	return s.Path()
}

func mayMovePath(setting statement.Setting) bool {
	name := setting.Name
	return !name.Known || name.Param > 0 || slices.Contains(pathNames, lex.Fold(name.Literal.Text))
}

// HasTemporary reports whether the session has temporary relations.
func (s *Session) HasTemporary() bool { return len(s.temporary) > 0 }

// NamesTemporary reports whether a query may name one of its temporary
// relations, also as a type or in a string.
func (s *Session) NamesTemporary(sql string, refs *statement.Refs) bool {
	return statement.Mentions(sql, s.temporary...) || slices.ContainsFunc(refs.Reads, func(n statement.Name) bool {
		return (n.Schema == "" || strings.HasPrefix(n.Schema, "pg_temp")) && slices.Contains(s.temporary, n.Name)
	})
}

// Obscure records that the session may have changed in any way.
func (s *Session) Obscure() {
	s.staleAll, s.staleTmp, s.opaque = true, true, true
	s.txPath, s.prepared = nil, nil
}

// Age records that new sessions start with other settings than this one did.
func (s *Session) Age() {
	s.aged, s.staleAll, s.opaque = true, true, true
}

// resetsToNew reports whether a setting's default is what a new connection has.
func (s *Session) resetsToNew() bool { return !s.hooked && !s.aged }

// Run is how a statement ran.
type Run struct {
	Args   []driver.NamedValue
	Flags  statement.Flags // of the statement and all that it calls
	Failed bool
	InTx   bool // a transaction was open before or after it
	Idle   bool // none is open after it
}

// Observe records a statement that has been sent to the server.
func (s *Session) Observe(st *statement.Statement, run Run) {
	// A transaction may yet undo a change, and a failure may have come midway.
	sure := !run.Failed && !run.InTx && (!st.Several || !st.Rewinds)
	if st.Rewinds && s.txPath != nil {
		s.txPath = &Path{Unknown: true}
	}
	for _, setting := range st.Settings {
		s.observe(setting, run, sure)
	}
	for _, p := range st.Prepares {
		s.notePrepared(p, run.Failed)
	}
	if run.Flags&statement.ChangesSchema != 0 {
		// Plain DDL makes nothing temporary, unless the search path says so.
		plain := st.Flags&statement.ChangesSchema != 0 && len(st.Calls) == 0 && !st.Temporary
		path := s.Path()
		s.staleTmp = s.staleTmp || !plain || s.HasTemporary() || path.Unknown || strings.Contains(path.searchPath, "pg_temp")
	}
	if run.Flags&statement.SetsSession != 0 {
		s.Obscure()
	} else if run.Flags&statement.SetsLocal != 0 || st.Rewinds && st.Several && len(st.Settings) > 0 {
		s.txPath = &Path{Unknown: true}
	}
	if run.Idle {
		s.txPath = nil
	}
}

func (s *Session) observe(setting statement.Setting, run Run, sure bool) {
	switch setting.Action {
	case statement.DiscardAll, statement.ResetAll:
		s.resetAll(setting.Action == statement.DiscardAll, sure)
		return
	case statement.Other:
		s.staleAll, s.staleTmp = true, true
		return
	case statement.Set, statement.Reset:
	}

	scalar, known := setting.Name.Scalar(run.Args)
	if !known || scalar.Kind != argtext.String {
		s.Obscure()
		return
	}
	name := lex.Fold(scalar.Text)
	value, exact := setting.Value.Scalar(run.Args)
	// A DateStyle keeps what it leaves out from the one before.
	exact = exact && setting.Exact && value.Kind == argtext.String && name != statement.Authorization && name != "datestyle"

	if run.InTx && slices.Contains(pathNames, name) {
		path := s.Path()
		if *path.field(name) = "=" + value.Text; !exact {
			path = Path{Unknown: true}
		}
		s.txPath = &path
	}
	switch {
	case setting.Local, name == "transaction_isolation", name == "transaction_read_only", name == "transaction_deferrable":
	case name == "seed":
		s.lost = true // random() now follows this connection's own sequence
	case sure && exact:
		s.set(name, value.Text)
	case sure && setting.Action == statement.Reset && s.resetsToNew() && !isCustom(name) && name != statement.Authorization:
		s.unset(name)
	default:
		s.markStale(name)
		if name == statement.Authorization {
			s.markStale(statement.Role)
		}
	}
}

func (s *Session) resetAll(discard, sure bool) {
	switch {
	case s.hooked:
		s.lost = true // what the hook had set is gone, and it is not known what that was
	case sure && discard && !s.aged:
		*s = New(false)
	default:
		s.staleAll, s.txPath = true, nil
		s.opaque = s.opaque && (!sure || s.aged)
		if discard {
			s.staleTmp, s.prepared = true, nil
		}
	}
}

func (s *Session) set(name, value string) {
	if s.values == nil {
		s.values = map[string]string{}
	}
	if s.unset(name); len(s.values) >= maxSettings {
		s.lost = true
		return
	}
	s.values[name] = value
}

func (s *Session) unset(name string) {
	delete(s.values, name)
	delete(s.stale, name)
	s.scope = nil
}

func (s *Session) markStale(name string) {
	if s.stale == nil {
		s.stale = map[string]bool{}
	}
	if len(s.stale) >= maxSettings {
		s.lost = true
		return
	}
	s.stale[name] = true
}

func (s *Session) notePrepared(p statement.Prepared, failed bool) {
	if failed || len(s.prepared) >= maxPrepared {
		delete(s.prepared, p.Name)
		return
	}
	if s.prepared == nil {
		s.prepared = map[string]*statement.Refs{}
	}
	s.prepared[p.Name] = &p.Refs
}

// Expand returns st with what the statements that it executes by name refer to.
func (s *Session) Expand(st *statement.Statement) *statement.Statement {
	if len(st.Executes) == 0 {
		return st
	}
	expanded := *st
	expanded.Refs, expanded.Keyed = statement.Refs{}, nil
	expanded.Add(&st.Refs)
	for _, p := range st.Prepares {
		expanded.Add(&p.Refs)
	}
	for _, name := range st.Executes {
		if refs := s.prepared[name]; refs != nil {
			expanded.Add(refs)
		} else if !slices.ContainsFunc(st.Prepares, func(p statement.Prepared) bool { return p.Name == name }) {
			expanded.Flags |= statement.Unknown
		}
	}
	expanded.Signature = expanded.Settle()
	return &expanded
}
