package cachedpgx

import (
	"context"
	"sync"

	"github.com/cachedpgx/cachedpgx/hints"
)

type contextKey struct{}

// contextValues is all that the driver keeps on a context, so that a query
// looks only once.
type contextValues struct {
	options *hints.Options
	status  *statusSlot
	err     error // in the options
}

func valuesOf(ctx context.Context) *contextValues {
	values, _ := ctx.Value(contextKey{}).(*contextValues)
	return values
}

func withValues(ctx context.Context, change func(*contextValues)) context.Context {
	var values contextValues
	if outer := valuesOf(ctx); outer != nil {
		values = *outer
	}
	change(&values)
	return context.WithValue(ctx, contextKey{}, &values)
}

// WithOptions returns a context whose statements run as if they had a hint with
// these options. They prevail over a statement's own hint and over the options
// of outer contexts. Only TTL makes a read cached that would not be otherwise.
// Tags are taken as they are: $1 names no argument here. Options that are not
// valid fail the statements.
func WithOptions(ctx context.Context, options hints.Options) context.Context {
	return withValues(ctx, func(values *contextValues) {
		merged := hints.Options{}.Over(options) // a copy with tags of its own
		if values.options != nil {
			merged = merged.Over(*values.options)
		}
		values.options, values.err = &merged, merged.Validate()
	})
}

// WithStatus returns a context, and a function that tells how the latest
// statement under that context was answered. Both are safe for concurrent use.
func WithStatus(ctx context.Context) (_ context.Context, latest func() Status) {
	slot := new(statusSlot)
	return withValues(ctx, func(values *contextValues) { values.status = slot }), slot.get
}

type statusSlot struct {
	mu     sync.Mutex
	status Status
}

func (s *statusSlot) get() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

func (s *statusSlot) set(status Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status = status
}
