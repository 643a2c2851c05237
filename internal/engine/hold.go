package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/latch"
	"github.com/cachedpgx/cachedpgx/internal/pool"
)

// hold is a link in the hands of work that may outlive its caller: a load, or a
// read of the catalog. The link is a spare, or is borrowed from a seat.
type hold struct {
	link   *link
	spare  bool
	dialed bool // the link was opened for this work
	other  bool // it is not the link that its caller has looked at
	keep   bool // its session must survive, so nothing but its caller cancels the work

	// ctx is for the work. pgx closes the connection if it ends during a query.
	ctx      context.Context
	cancel   context.CancelFunc
	unfollow func() bool
	company  company
	spoiled  bool // the link is not to be used again

	seat    *seat       // nil for a spare
	done    latch.Latch // opened when a seat's link has been released
	dialing atomic.Bool
	lease   *pool.Lease[*link] // of a spare, or of a seat's link that was handed over; guarded by seat.mu
}

// company says what becomes of some work when the context of its caller ends.
type company uint8

const (
	callerLeaves  company = iota // the work is on a goroutine of its own, and may go on
	callerStays                  // the context never ends, so pgx has none to watch
	callerTakesIt                // the work is on the caller's goroutine, and must end at once
)

// newHold returns a hold whose context has the values of ctx, but does not end with it.
func newHold(ctx context.Context, company company) *hold {
	h := &hold{ctx: context.WithoutCancel(ctx), cancel: func() {}, company: company}
	if company != callerStays {
		h.standAlone()
	}
	return h
}

// standAlone lets the work go on whatever becomes of its caller, until it is cancelled.
func (h *hold) standAlone() {
	if h.detach(); h.ctx.Done() == nil {
		h.ctx, h.cancel = context.WithCancel(h.ctx)
	}
}

// follow makes the work end with ctx, in place of any context that it followed before.
func (h *hold) follow(ctx context.Context) {
	h.detach()
	if h.company != callerStays && ctx.Done() != nil {
		h.unfollow = context.AfterFunc(ctx, h.cancel)
	}
}

// detach lets the work go on whatever becomes of the context that it followed.
func (h *hold) detach() {
	if h.unfollow != nil {
		h.unfollow()
		h.unfollow = nil
	}
}

// await reports whether a seat's link has been released before ctx or limit has ended.
func (h *hold) await(ctx context.Context, limit <-chan time.Time) bool {
	select {
	case <-h.done.Opened():
		return true
	case <-ctx.Done():
	case <-limit:
	}
	return false
}

// awaitBriefly waits for as long as a dial takes, after the holder's own dial if
// that is under way. Were it given up, a timeout that is shorter than a dial
// would keep the seat from ever having a link.
func (h *hold) awaitBriefly(ctx context.Context, d *dialer) {
	for started, dialing := time.Now(), true; dialing && ctx.Err() == nil && time.Since(started) < d.slow(); {
		dialing = h.dialing.Load()
		if h.await(ctx, time.After(min(max(time.Duration(d.took.Load()), time.Millisecond), maxBriefly))) {
			return
		}
	}
}

const maxBriefly = 100 * time.Millisecond

func (h *hold) giveUpDialing() {
	if h.dialing.Load() {
		h.cancel()
	}
}

// release gives the link back to where it came from, or closes it.
func (h *hold) release() {
	h.detach()
	// After a cancellation, the request for it may still be on its way to the server.
	usable := h.link != nil && !h.spoiled && h.ctx.Err() == nil && !h.link.pg.IsClosed()
	if h.seat != nil {
		h.seat.takeBack(h, usable)
	} else {
		h.lease.Conn = h.link
		h.lease.End(usable && h.link.pg.TxStatus() == pool.Idle)
	}
	h.end()
}

func (h *hold) end() {
	h.detach()
	h.cancel()
}

// within runs work on a goroutine and reports whether it has ended in time. If
// not, it goes on, and late is called after it.
func within(ctx context.Context, patience time.Duration, work, late func()) bool {
	done, left := make(chan struct{}), make(chan struct{})
	go func() {
		work()
		select {
		case done <- struct{}{}:
		case <-left:
			late()
		}
	}()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	close(left)
	return false
}

// share returns limit, or half the time until ctx's deadline if that is less.
func share(ctx context.Context, limit time.Duration) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return max(min(limit, time.Until(deadline)/2), time.Millisecond)
	}
	return limit
}
