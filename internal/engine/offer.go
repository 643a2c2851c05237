package engine

import (
	"context"
	"errors"
	"time"
)

// offer lets one piece of work borrow a seat's link, until the Conn next does anything.
type offer struct {
	seat     *seat
	turn     uint64
	login    login
	link     *link // whose session the work was planned for
	precious bool
	fresh    bool
}

var errWithdrawn = errors.New("the caller's connection is no longer on offer")

// take returns a hold on a live link, which it dials if need be. Unless the
// link is precious, the work ends with ctx.
func (o offer) take(ctx context.Context, company company) (*hold, error) {
	s, h := o.seat, newHold(ctx, company)
	s.mu.Lock()
	err := errWithdrawn
	if s.turn == o.turn {
		err = s.vacate(ctx, o.precious, false)
	}
	if err == nil {
		h.dialing.Store(s.current == nil)
		h.other = s.current != o.link // an earlier load has dialed it
		h.seat, h.link, h.keep, s.holder = s, s.current, o.precious, h
	}
	s.mu.Unlock()
	if err != nil {
		h.end()
		return nil, err
	}

	if !h.keep && h.link != nil {
		h.follow(ctx)
	}
	unchecked := h.link != nil && h.link.unchecked
	if h.link != nil && h.link.check(h.ctx, !h.keep) {
		return h, nil
	} else if h.keep && (!o.fresh || !unchecked) {
		err = &BadConnError{Err: errLost}
	} else if err = o.redial(ctx, h); err == nil {
		return h, nil
	}
	h.release()
	return nil, err
}

// redial gives a hold a new link in place of one that is dead or was never there.
// The seat gets the link even if the work is no longer wanted by then.
func (o offer) redial(ctx context.Context, h *hold) error {
	s := o.seat
	s.mu.Lock()
	dead := h.link
	h.link, h.keep, h.dialed, h.other = nil, false, true, true
	s.mu.Unlock()
	if h.detach(); dead != nil {
		dead.Discard()
	}
	h.dialing.Store(true)
	if s.pooled != nil || h.company == callerTakesIt { // a pool keeps a connection whose caller has left
		h.follow(ctx)
	} else if h.company == callerLeaves {
		defer context.AfterFunc(ctx, func() { time.AfterFunc(s.dialer.slow(), h.giveUpDialing) })()
	}
	l, err := s.open(h.ctx, o.login)
	s.mu.Lock()
	if h.link = l; s.holder != h {
		l.detach()
	}
	s.mu.Unlock()
	if h.dialing.Store(false); err == nil {
		if err = ctx.Err(); err == nil {
			h.follow(ctx)
		}
	}
	return err
}
