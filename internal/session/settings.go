package session

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/keying"
)

// Setting is a setting's name, in lower case, and its value as set_config takes it.
type Setting struct{ Name, Value string }

// Custom reports whether s is not one of PostgreSQL's own settings.
func (s Setting) Custom() bool { return isCustom(s.Name) }

func isCustom(name string) bool { return strings.Contains(name, ".") }

// Scope is how a session differs from a new one. It is immutable.
type Scope struct {
	// Settings are in an order in which they can be applied.
	Settings []Setting
	// Digest identifies Settings; it is empty if there are none.
	Digest string
	// Path is what decides the meaning of names.
	Path Path
}

// Path holds the settings that decide which relation or function a name
// means, each as its value after an equals sign, or empty for the default.
type Path struct {
	authorization, role, searchPath string

	// Unknown is set if they are not known: a name may then mean its
	// namesake in any schema.
	Unknown bool
}

// WithSearchPath returns p with another search_path.
func (p Path) WithSearchPath(searchPath string) Path {
	if p.Unknown && !strings.Contains(searchPath, "$user") {
		p = Path{}
	}
	p.searchPath = "=" + searchPath
	return p
}

func (p *Path) field(name string) *string {
	switch name {
	case statement.Authorization:
		return &p.authorization
	case statement.Role:
		return &p.role
	case statement.SearchPath:
		return &p.searchPath
	}
	return nil
}

var pathNames = []string{statement.Authorization, statement.SearchPath, statement.Role}

// Settings returns what must be applied to a new session to give it this path.
func (p Path) Settings() []Setting {
	var settings []Setting
	for _, name := range pathNames {
		if value, set := strings.CutPrefix(*p.field(name), "="); set && !p.Unknown {
			settings = append(settings, Setting{name, value})
		}
	}
	return settings
}

// Base is the scope of a new session.
var Base = new(Scope)

func newScope(values map[string]string) *Scope {
	if len(values) == 0 {
		return Base
	}
	// Changing the user resets the role, and both may take away the right to
	// change other settings.
	rank := map[string]int{statement.Authorization: 1, statement.Role: 2}
	s := new(Scope)
	var parts []string
	for _, name := range slices.SortedFunc(maps.Keys(values), func(a, b string) int {
		return cmp.Or(rank[a]-rank[b], strings.Compare(a, b))
	}) {
		s.Settings = append(s.Settings, Setting{name, values[name]})
		parts = append(parts, name, values[name])
		if field := s.Path.field(name); field != nil {
			*field = "=" + values[name]
		}
	}
	digest := keying.Sum(parts...)
	s.Digest = string(digest[:])
	return s
}
