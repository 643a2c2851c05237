package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/cachedpgx/cachedpgx/internal/argtext"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/template"
)

// Call is one statement with its arguments, on its way through a Conn.
type Call struct {
	// SQL and Args are what pgx gets. The Conn rewrites them as pgx would.
	SQL  string
	Args argtext.Args
	// Prepared is nil unless the caller has prepared the statement.
	Prepared Preparer
	// Raw asks for a result in the formats of pgx's own interface, to be read with a result.Cursor.
	Raw bool

	// Answer is set by Conn.Query.
	Answer Answer

	query  *query
	params argtext.Args      // $1 and so on: Args less pgx's options
	mode   pgx.QueryExecMode // zero for the connection's own
	policy *policy
	status *StatusSlot
	bypass Reason // why it does not ask for the cache
	shadow bool   // PostgreSQL is to answer it in any case
}

// Preparer is a prepared statement that may not yet exist on the server.
type Preparer interface {
	PrepareOn(context.Context, Wire) error
}

// understand fills in what a call means. Its errors come before anything has run.
func (call *Call) understand(ctx context.Context, c *Conn) error {
	call.params = call.Args
	unusual := false
	if len(call.params) > 0 && isOption(call.params[0].Value) {
		var err error
		if unusual, err = call.applyOptions(ctx, &c.seat); err != nil {
			return err
		}
	}
	queries := c.engine.queries
	q := queries.lookUp(call.SQL, &c.recent)
	if q.hintErr != nil {
		return q.hintErr
	}
	call.query, call.policy = q, q.policy
	if values := valuesOf(ctx); values != nil {
		if values.err != nil {
			return fmt.Errorf("cachedpgx: bad options on the context: %w", values.err)
		}
		call.status = values.status
		if values.options != nil {
			call.policy = queries.policyFor(q, values.options)
		}
	}
	mode := c.engine.Mode()
	if call.bypass, call.shadow = call.policy.bypassIn(mode), mode == ModeShadow; len(q.sql) > statement.MaxAnalysed {
		call.bypass = BypassTooLong
	} else if unusual && call.bypass == NotBypassed {
		call.bypass = BypassArguments
	}
	return nil
}

// isOption reports whether pgx takes a leading argument as an option.
func isOption(arg any) bool {
	switch arg.(type) {
	case int64, string, int: // spares the common ones the search for a method
		return false
	case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID, pgx.QueryRewriter:
		return true
	}
	return false
}

// applyOptions takes pgx's options off the arguments, and rewrites the call if
// one of them says so. unusual is set for options that a load cannot follow.
func (call *Call) applyOptions(ctx context.Context, seat *seat) (unusual bool, err error) {
	var rewriter pgx.QueryRewriter
	var kept argtext.Args
	for ; len(call.params) > 0 && isOption(call.params[0].Value); call.params = call.params[1:] {
		switch option := call.params[0].Value.(type) {
		case pgx.QueryRewriter:
			rewriter = option
			continue
		case pgx.QueryExecMode:
			call.mode = option
		default:
			unusual = true
		}
		kept = append(kept, call.params[0])
	}
	if rewriter == nil {
		return unusual, nil
	}

	var conn *pgx.Conn
	switch rewriter.(type) {
	case pgx.NamedArgs, pgx.StrictNamedArgs: // these never look at the connection
	default:
		l, err := seat.use(ctx)
		if err != nil {
			return false, err
		}
		conn = l.conn
	}
	sql, values, err := rewriter.RewriteQuery(ctx, conn, call.SQL, plain(nil, call.params))
	if err != nil {
		return false, fmt.Errorf("rewrite query failed: %w", err)
	}
	call.params = make(argtext.Args, len(values))
	for i, value := range values {
		call.params[i] = argtext.Arg{Ordinal: i + 1, Value: value}
	}
	// What runs must be what was understood, so it is not rewritten again.
	call.SQL, call.Args = sql, slices.Concat(kept, call.params)
	return unusual, nil
}

// loadMode returns the mode in which a load gives what pgx would give the call.
func (call *Call) loadMode(usual pgx.QueryExecMode) pgx.QueryExecMode {
	mode := call.mode
	if mode == 0 {
		mode = usual
	}
	if call.Prepared != nil && (mode == pgx.QueryExecModeExec || mode == pgx.QueryExecModeSimpleProtocol) {
		return pgx.QueryExecModeDescribeExec // a prepared statement knows its types
	}
	return mode
}

// Values returns Args as pgx takes them.
func (call *Call) Values() []any { return plain(nil, call.Args) }

// formats returns the options that ask pgx for a result of one form, with room for n more.
func formats(raw bool, n int) []any {
	options := make([]any, 0, 1+n)
	if !raw {
		options = append(options, result.Formats)
	}
	return options
}

// readRows is result.Reader.Read for a result of either form.
func readRows(rd *result.Reader, rows pgx.Rows, raw bool, limit int, likely *result.Result) (r *result.Result, more bool, err error) {
	if raw {
		return rd.ReadRaw(rows, limit)
	}
	return rd.Read(rows, rows.Conn().TypeMap(), limit, likely)
}

// plain appends the values of args to values.
func plain(values []any, args argtext.Args) []any {
	values = slices.Grow(values, len(args))
	for _, arg := range args {
		values = append(values, arg.Value)
	}
	return values
}

// expand fills the arguments into the tags of a hint. ok is false if one of
// them has no text form.
func (call *Call) expand(tags []string) (expanded []string, ok bool, err error) {
	expanded, err = template.Expand(tags, call.params)
	if err != nil && !errors.Is(err, template.ErrArgument) {
		return nil, false, fmt.Errorf("cachedpgx: %w", err)
	}
	return expanded, err == nil, nil
}
