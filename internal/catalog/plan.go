package catalog

import (
	"slices"

	"github.com/cachedpgx/cachedpgx/internal/extent"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// Plan is what a statement may touch, directly or not. It is immutable.
type Plan struct {
	Reads, Writes []Table

	// ReadFamilies and WriteFamilies name the same relations for
	// invalidation, without repeats: partitions go by their table's name.
	ReadFamilies, WriteFamilies []string

	Flags statement.Flags
	// Missing is set if a relation that it writes does not exist.
	Missing bool
	// Notes says where the flags that matter come from.
	Notes []string
	// Cause is the note on what first put its writes out of sight.
	Cause string

	// Reach holds the settings that it may read, and Sets names those that its
	// functions may change.
	Reach *session.Reach
	Sets  []string
	// Shape changes with the definition of anything that it reads.
	Shape uint32
	// Fingerprint also changes with the names and keys of those, and so with anything
	// that decides the tags of a query. It means nothing outside this process.
	Fingerprint uint64
	// Tableless is set if it reads no stored row.
	Tableless bool
	// ByRowsAlone is set if it writes nothing unless it changes a row of its target.
	ByRowsAlone bool

	// Schema describes the relations that the statement names.
	Schema *extent.Schema
	// Indirect lists the families that its functions and policies read.
	Indirect []string
	// Effects says how it changes each of WriteFamilies.
	Effects []Effect
}

// Harmless reports whether running the statement cannot outdate a result or
// change the session.
func (p *Plan) Harmless() bool {
	const harm = statement.WritesAnything | statement.WritesUnseen | statement.ChangesSchema |
		statement.SetsSession | statement.SetsLocal | statement.UsesTemporary | statement.Locks | statement.Holds | statement.Seeds
	return len(p.Writes)+len(p.Sets) == 0 && p.Flags&harm == 0
}

// ShowsInLocks reports whether its locks are what tells what the statement has
// written, and are still held when it has ended.
func (p *Plan) ShowsInLocks() bool {
	const beyond = statement.WritesAnything | statement.ChangesSchema | statement.EndsTransaction
	return p.Flags&statement.WritesUnseen != 0 && p.Flags&beyond == 0
}

// MovesPath reports whether the statement's functions may change what names mean.
func (p *Plan) MovesPath() bool {
	return p.Flags&(statement.SetsLocal|statement.SetsSession) != 0 || slices.ContainsFunc(p.Sets, session.MovesPath)
}

// Table is a relation that a statement touches.
type Table struct {
	Schema, Name string
	// Via leads from the statement to the relation: views, triggers,
	// functions, foreign keys. It is empty if the statement names it.
	Via []string
	// Family is its name for invalidation.
	Family string
	// Stored is set for a user's table or partition, as opposed to a view.
	Stored bool
	// Triggers holds the names of its triggers.
	Triggers []string
}

// Assume returns the plan to go by when the catalog cannot be read.
func Assume(refs *statement.Refs) *Plan {
	p := &Plan{Flags: refs.AllFlags(), Sets: refs.Sets}
	if len(refs.Reads)+len(refs.Writes)+len(refs.Calls) > 0 {
		// Any name may lead to a function, through a view or a trigger.
		p.Flags |= statement.Effects | statement.WritesAnything | statement.SetsSession
		p.Cause = "the catalog could not be read for it"
	}
	return p
}
