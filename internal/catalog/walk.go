package catalog

import (
	"slices"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/extent"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// walker follows a statement's names through what is known of the catalog.
// Where it meets something unknown it notes that in want and goes on; its plan
// counts only if nothing was wanting.
type walker struct {
	known *objects
	want  *wanted
	plan  Plan

	seen      map[visit]bool
	listed    map[visit]bool
	described map[oid]*extent.Relation

	gets       []string
	regardless bool // something may be written even if the target has no row to change
}

type visit struct {
	id      oid
	ops     statement.Ops
	columns string
	at      route
}

// route is the part of a place that changes what is found there.
type route struct {
	path     session.Path
	nested   bool // not the statement's own target or its partitions
	indirect bool // not within the statement's text or that of its views
	perRow   bool // it is reached only once a row has been changed
	deferred bool // within a trigger that may wait for the commit
}

// place is how the walk got somewhere.
type place struct {
	route
	via []string

	// What the last step was.
	partition bool
	cascade   *Cascade
}

func (p place) through(step string) place {
	p.nested, p.indirect = true, true
	return place{route: p.route, via: append(slices.Clip(p.via), step)}
}

func newWalker(known *objects, want *wanted) *walker {
	return &walker{
		known: known, want: want, plan: Plan{Tableless: true},
		seen: map[visit]bool{}, listed: map[visit]bool{}, described: map[oid]*extent.Relation{},
	}
}

func plan(known *objects, want *wanted, refs *statement.Refs, path session.Path) *Plan {
	w := newWalker(known, want)
	w.refs(refs, place{route: route{path: path}})
	p := &w.plan
	// What is found by its locks, or not at all, needs no second look.
	if p.MovesPath() && path != (session.Path{}) && p.Flags&(statement.WritesAnything|statement.WritesUnseen) == 0 {
		return plan(known, want, refs, session.Path{})
	}
	w.implied(refs)
	p.ByRowsAlone = !w.regardless && len(refs.Writes) == 1
	p.Tableless = p.Tableless && p.Flags&statement.ReadsAnything == 0
	p.Sets = slices.Compact(slices.Sorted(slices.Values(p.Sets)))
	if all := p.Flags&statement.ReadsSettings != 0; all || len(w.gets) > 0 {
		p.Reach = &session.Reach{Names: slices.Compact(slices.Sorted(slices.Values(w.gets))), Any: all}
	}
	slices.Sort(p.ReadFamilies)
	slices.Sort(p.WriteFamilies)
	p.ReadFamilies, p.WriteFamilies = slices.Compact(p.ReadFamilies), slices.Compact(p.WriteFamilies)
	if p.Schema = w.schema(refs, path); len(refs.Writes) == 0 {
		p.Fingerprint = fingerprint(p)
	}
	return p
}

// implied adds the settings that casts and implied operators may read. The text
// does not show which of them apply.
func (w *walker) implied(refs *statement.Refs) {
	if len(w.known.implied) == 0 || len(refs.Reads)+len(refs.Calls) == 0 {
		return
	}
	aside := newWalker(w.known, w.want)
	for _, id := range w.known.implied {
		aside.call(id, place{route: route{nested: true}})
	}
	w.gets = append(w.gets, aside.gets...)
	w.plan.Flags |= aside.plan.Flags & statement.ReadsSettings
}

// flag adds flags to the plan, with a note if they are new to it.
func (w *walker) flag(flags statement.Flags, cause string, at place) {
	const (
		outOfSight = statement.WritesAnything | statement.WritesUnseen
		noteworthy = outOfSight | statement.Effects | statement.Unstable | statement.ReadsAnything | statement.SetsSession
	)
	if at.deferred && flags&statement.WritesUnseen != 0 { // it takes its locks after they have been asked for
		flags |= statement.WritesAnything
	}
	if fresh := flags &^ w.plan.Flags; fresh&noteworthy != 0 && cause != "" {
		note := strings.Join(append(slices.Clip(at.via), cause), " > ")
		if w.plan.Notes = append(w.plan.Notes, note); fresh&outOfSight != 0 && w.plan.Flags&statement.WritesAnything == 0 {
			w.plan.Cause = note
		}
	}
	w.regardless = w.regardless || !at.perRow && flags&(outOfSight|statement.ChangesSchema) != 0
	w.plan.Flags |= flags
}

func (w *walker) refs(refs *statement.Refs, at place) {
	w.flag(refs.AllFlags()&^statement.Dynamic, "", at)
	w.gets, w.plan.Sets = append(w.gets, refs.Gets...), append(w.plan.Sets, refs.Sets...)
	for _, name := range refs.Reads {
		found := w.lookUp(name, false, at.path)
		if len(found) == 0 && (name.Schema != "" || !slices.Contains(refs.CTEs, name.Name)) {
			w.flag(statement.ReadsAnything, "unknown relation "+name.String(), at)
		}
		for _, id := range found {
			w.read(id, at)
		}
	}
	for _, write := range refs.Writes {
		found := w.lookUp(write.Name, false, at.path)
		if len(found) == 0 {
			w.plan.Missing = w.plan.Missing || !at.nested
			w.flag(statement.Effects|statement.WritesUnseen, "unknown relation "+write.String(), at)
		}
		for _, id := range found {
			w.write(id, write.Ops, write.Columns, at)
		}
	}
	for _, name := range slices.Concat(refs.Calls, w.methodsIn(refs)) {
		if statement.IsTemporarySchema(name.Schema) {
			w.flag(statement.Opaque|statement.EndsTransaction, "temporary function "+name.Name, at)
		}
		for _, id := range w.lookUp(name, true, at.path) {
			w.call(id, at)
		}
	}
}

// enter returns a relation and lists it in the plan, or returns nil if it has
// been visited in this way before.
func (w *walker) enter(id oid, ops statement.Ops, columns []string, at place) *relation {
	r := w.relation(id)
	if r == nil {
		return nil
	}
	v := visit{id, ops, strings.Join(columns, "\x00"), at.route}
	if w.seen[v] {
		return nil
	}
	w.seen[v] = true
	if at.nested {
		w.regardless = w.regardless || ops != 0 && !at.perRow
	}
	if ops == 0 && at.indirect && !slices.Contains(w.plan.Indirect, r.family()) {
		w.plan.Indirect = append(w.plan.Indirect, r.family())
	}
	if listing := (visit{id: id, ops: min(ops, 1)}); !w.listed[listing] {
		w.listed[listing] = true
		t := Table{Schema: r.Schema, Name: r.Name, Via: at.via, Family: r.family(), Stored: !r.system() && (r.Kind == "r" || r.Kind == "p")}
		for _, trigger := range r.Triggers {
			t.Triggers = append(t.Triggers, trigger.Name)
		}
		if p := &w.plan; ops == 0 {
			p.Reads, p.ReadFamilies = append(p.Reads, t), append(p.ReadFamilies, r.family())
			p.Shape, p.Tableless = p.Shape+uint32(r.shape()), p.Tableless && r.Kind == "v" && !r.system()
		} else {
			p.Writes, p.WriteFamilies = append(p.Writes, t), append(p.WriteFamilies, r.family())
		}
	}
	if r.Policies != nil {
		w.tree(r.Policies, 0, at.through("row security on "+r.qualified()))
	}
	return r
}

func (w *walker) read(id oid, at place) {
	r := w.enter(id, 0, nil, at)
	switch {
	case r == nil:
		return
	case r.system():
		w.flag(statement.Unstable|statement.ReadsAnything|statement.ReadsSettings|statement.ReadsByName, "system catalog "+r.qualified(), at)
	case r.Kind == "S":
		w.flag(statement.Effects, "sequence "+r.qualified(), at)
	case r.Kind == "f":
		w.flag(statement.Unstable|statement.ReadsAnything, "foreign table "+r.qualified(), at)
	case r.Kind == "v":
		inside := at.through("view " + r.qualified())
		inside.indirect = at.indirect
		w.tree(r.Query.without(id), 0, inside)
	}
	for _, child := range r.Children {
		w.read(child, at.below(r))
	}
}

// below is the place of a relation's partitions or heirs, whose rows are its own.
func (p place) below(r *relation) place {
	step := "heir of "
	if r.Kind == "p" {
		step = "partition of "
	}
	inside := p.through(step + r.qualified())
	inside.route, inside.partition = p.route, r.Kind == "p"
	return inside
}

// without returns t less a view's references to itself, which stand for OLD and NEW.
func (t *tree) without(id oid) *tree {
	if t == nil {
		return nil
	}
	rest := *t
	rest.relations = slices.DeleteFunc(slices.Clone(t.relations), func(other oid) bool { return other == id })
	return &rest
}

// tree follows a stored parse tree, and changes its relations by ops. The tree
// does not readily say which of them it writes, so if it writes any, all count.
func (w *walker) tree(t *tree, ops statement.Ops, at place) {
	if t == nil {
		return
	}
	if t.writes {
		ops |= statement.AnyRowChange
	}
	w.flag(t.flags, "its definition", at)
	w.gets = append(w.gets, t.gets...)
	for _, id := range t.relations {
		if w.read(id, at); ops != 0 {
			w.write(id, ops, nil, at)
		}
	}
	for _, id := range t.functions {
		w.call(id, at)
	}
}

func (w *walker) call(id oid, at place) {
	f := w.function(id)
	v := visit{id: id, at: route{path: at.path, perRow: at.perRow, deferred: at.deferred}}
	if f == nil || w.seen[v] {
		return
	}
	w.seen[v] = true
	name := "function " + f.Schema + "." + f.Name
	if f.Cursor {
		w.flag(statement.Effects, name, at)
	}
	if f.OID < firstUserOID {
		w.flag(builtinFlags(f), "function "+f.Name, at)
		return
	}

	inside := at.through(name)
	w.tree(f.Defaults, 0, inside)
	if f.Definer { // "$user" and the right to use a schema are now its owner's
		inside.path.Role = ""
	}
	if f.SearchPath != nil {
		inside.path = inside.path.WithSearchPath(*f.SearchPath)
	}
	if listing := (visit{id: id, columns: "()"}); !w.listed[listing] {
		w.listed[listing], w.plan.Shape = true, w.plan.Shape+uint32(f.shape())
	}
	switch {
	case f.Aggregate:
		for _, part := range f.Parts {
			w.call(part, inside)
		}
	case f.Atomic != nil:
		w.tree(f.Atomic, 0, inside)
	case f.body == nil:
		w.flag(opaqueFlags(f), name+" in language "+f.Language, at)
	default:
		if f.body.Flags&statement.Dynamic != 0 {
			w.flag(opaqueFlags(f), "dynamic SQL", inside)
			quoted := f.body.Quoted
			if f.Volatility != "v" { // it can call set_config, but run no DDL
				quoted &^= statement.ChangesSchema | statement.ChangesDefaults
			}
			w.flag(quoted, "dynamic SQL", inside)
		}
		if len(f.body.Reads) > 0 {
			w.flag(statement.ReadsByName, "", inside)
		}
		w.flag(f.body.AllFlags()&^statement.Dynamic, name, at)
		w.refs(&f.body.Refs, inside)
	}
}
