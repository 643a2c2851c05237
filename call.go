package cachedpgx

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/cachedpgx/cachedpgx/internal/template"
)

// call is one statement with its arguments, on its way through a connection.
type call struct {
	// As database/sql gave them, and as pgx gets them.
	sql   string
	given []driver.NamedValue
	stmt  *stmt // nil unless it was prepared

	query  *query
	args   []driver.NamedValue // $1 and so on
	mode   pgx.QueryExecMode   // zero for the connection's own
	policy *policy
	status *statusSlot
}

// understand fills in what a call means. Its errors come before anything has run.
func (c *Conn) understand(ctx context.Context, call *call) error {
	c.noteDefaults()
	call.args = call.given
	sql, unusual := call.sql, false
	if len(call.args) > 0 && isOption(call.args[0].Value) {
		var err error
		if sql, unusual, err = c.applyOptions(ctx, call); err != nil {
			return err
		}
	}
	q := c.lookUp(sql)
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
			call.policy = c.connector.policyFor(q, values.options)
		}
	}
	if unusual && call.policy.bypass == NotBypassed {
		p := *call.policy
		p.bypass, call.policy = BypassArguments, &p
	}
	return nil
}

// isOption reports whether pgx takes a leading argument as an option.
func isOption(arg driver.Value) bool {
	switch arg.(type) {
	case int64, string, int: // spares the common ones the search for a method
		return false
	case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID, pgx.QueryRewriter:
		return true
	}
	return false
}

// applyOptions takes pgx's options off the arguments and returns the SQL that
// the server will get. unusual is set for options that a load cannot follow.
func (c *Conn) applyOptions(ctx context.Context, call *call) (sql string, unusual bool, err error) {
	var rewriter pgx.QueryRewriter
	var kept []driver.NamedValue
	for ; len(call.args) > 0 && isOption(call.args[0].Value); call.args = call.args[1:] {
		switch option := call.args[0].Value.(type) {
		case pgx.QueryRewriter:
			rewriter = option
			continue
		case pgx.QueryExecMode:
			call.mode = option
		default:
			unusual = true
		}
		kept = append(kept, call.args[0])
	}
	if rewriter == nil {
		return call.sql, unusual, nil
	}

	var conn *pgx.Conn
	switch rewriter.(type) {
	case pgx.NamedArgs, pgx.StrictNamedArgs: // these never look at the connection
	default:
		server, err := c.server(ctx)
		if err != nil {
			return "", false, err
		}
		conn = server.Conn()
	}
	sql, values, err := rewriter.RewriteQuery(ctx, conn, call.sql, plain(nil, call.args))
	if err != nil {
		return "", false, fmt.Errorf("rewrite query failed: %w", err)
	}
	call.args = make([]driver.NamedValue, len(values))
	for i, value := range values {
		call.args[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	// What runs must be what was understood, so it is not rewritten again.
	call.sql, call.given = sql, slices.Concat(kept, call.args)
	return sql, unusual, nil
}

// plain appends the values of args to values.
func plain(values []any, args []driver.NamedValue) []any {
	values = slices.Grow(values, len(args))
	for _, arg := range args {
		values = append(values, arg.Value)
	}
	return values
}

// expand fills the arguments into the tags of a hint. ok is false if one of
// them has no text form.
func (call *call) expand(tags []string) (expanded []string, ok bool, err error) {
	expanded, err = template.Expand(tags, call.args)
	if err != nil && !errors.Is(err, template.ErrArgument) {
		return nil, false, fmt.Errorf("cachedpgx: %w", err)
	}
	return expanded, err == nil, nil
}
