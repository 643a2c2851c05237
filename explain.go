package cachedpgx

import (
	"context"
	"fmt"
	"slices"

	"github.com/cachedpgx/cachedpgx/hints"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
	"github.com/cachedpgx/cachedpgx/keying"
)

// Explanation says how the cache treats a statement on a new connection,
// outside a transaction.
type Explanation struct {
	// Normalized is the statement as it goes into a key.
	Normalized string
	// Options are those in force: the context's over the hint's over the DSN's.
	Options hints.Options
	// Bypass says why it is not cached.
	Bypass Reason

	// Reads lists the relations that its result depends on, and Writes those
	// whose readers it invalidates.
	Reads, Writes []Relation
	// ReadsAnything is set if any write invalidates it, and WritesAnything if
	// it invalidates every result.
	ReadsAnything, WritesAnything bool
	// ByKey is set if it is confined to rows that it names by their primary
	// key, given arguments of the key's type.
	ByKey bool
	// Notes says what makes it unstable, unknown or effectful.
	Notes []string
}

// Relation is a table or view that a statement touches.
type Relation struct {
	Schema, Name string
	// Via leads from the statement to the relation through views, triggers,
	// functions and foreign keys. It is empty if the statement names it.
	Via []string
}

// Explain says how a statement would be treated, without running it.
func (c *Cache) Explain(ctx context.Context, sql string) (*Explanation, error) {
	connector, call := c.connector, &call{sql: sql}
	conn := connector.newConn()
	if err := conn.understand(ctx, call); err != nil {
		return nil, err
	}
	st := conn.session.Expand(call.query.Statement)
	plan, err := connector.catalog.Plan(ctx, st, session.Path{})
	if err != nil {
		return nil, fmt.Errorf("cachedpgx: reading the catalog: %w", err)
	}
	e := &Explanation{
		Normalized: keying.Normalize(sql), Options: connector.config.Defaults, Bypass: call.policy.bypass,
		Reads: relations(plan.Reads), Writes: relations(plan.Writes),
		ReadsAnything:  plan.Flags&statement.ReadsAnything != 0,
		WritesAnything: plan.Flags&statement.WritesAnything != 0,
		ByKey:          tags.CanBeByKey(st, plan),
		Notes:          slices.Clone(plan.Notes),
	}
	if call.query.hint != nil {
		e.Options = call.query.hint.Over(e.Options)
	}
	if values := valuesOf(ctx); values != nil && values.options != nil {
		e.Options = values.options.Over(e.Options)
	}
	e.Options = hints.Options{}.Over(e.Options) // a copy with tags of its own
	if !call.policy.track {
		e.Reads, e.ReadsAnything = nil, false
		e.Notes = append(e.Notes, "track:off leaves only the lifetime and tags")
	}
	if e.Bypass == NotBypassed {
		e.Bypass = (&loadJob{query: call.query, forbidden: conn.forbidden(call)}).follow(plan)
	}
	return e, nil
}

func relations(tables []catalog.Table) []Relation {
	var list []Relation
	for _, t := range tables {
		list = append(list, Relation{Schema: t.Schema, Name: t.Name, Via: slices.Clone(t.Via)})
	}
	return list
}
