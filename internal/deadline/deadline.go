// Package deadline gives frequent calls a timeout, without a timer for each.
package deadline

import (
	"context"
	"sync/atomic"
	"time"
)

// Source makes contexts that time out. Calls that start at nearly the same time
// and have the same timeout share a timer. The zero value is ready for use. It is
// safe for concurrent use.
type Source struct{ latest atomic.Pointer[timer] }

type timer struct {
	context.Context
	stop    context.CancelFunc // never called: nothing tells when its last call has ended
	timeout time.Duration
	started time.Time
}

// A timer is shared for this part of its timeout. That bounds the timers that are running.
const sharedPart = 64

// After is like context.WithTimeout, with two differences. The context has the values
// of ctx but does not end with it. It may end early by a 64th of the timeout.
func (s *Source) After(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	t := s.latest.Load()
	if t == nil || time.Since(t.started) > t.timeout/sharedPart {
		t = &timer{timeout: timeout, started: time.Now()}
		t.Context, t.stop = context.WithDeadline(context.Background(), t.started.Add(timeout))
		s.latest.Store(t)
	} else if t.timeout != timeout {
		return context.WithTimeout(context.WithoutCancel(ctx), timeout)
	}
	return &valued{t.Context, ctx}, func() {}
}

type valued struct {
	context.Context
	values context.Context
}

// Value asks the timer first, which is how package context finds what cancels a context.
func (c *valued) Value(key any) any {
	if value := c.Context.Value(key); value != nil {
		return value
	}
	return c.values.Value(key)
}
