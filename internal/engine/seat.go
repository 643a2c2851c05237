package engine

import (
	"context"
	"sync"

	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/session"
)

// seat is a Conn's place in the application's pool, with the link that is in
// it, if any. A link is dialed only when something has to reach the server, so
// that hits work while that is down.
//
// A load borrows the link, and may outlive its caller. If it has not ended when
// the Conn next needs the server, it takes the link with it and the Conn dials
// another. But if that would lose any of the session, the Conn waits.
//
// Only an offer and takeBack may be used from other goroutines than the Conn's.
type seat struct {
	dialer *dialer
	login  login
	link   *link // nil if there is none

	// These are set if the links come from a front end's pool, and are not dialed.
	pooled   *Pooled
	acquirer Acquirer

	fresh      bool // it has come from the pool, and its caller has relied on nothing in its session
	used       bool // its caller has run a statement on it
	lent       bool // there is an offer or a holder, so that link is only for looking at
	lentStatus byte

	// What is assumed while there is no link, and the key of the origin in either case.
	assumed    *session.Session
	seen       *origin
	seenKey    string
	seenEpoch  uint64
	seenOfLink bool

	mu      sync.Mutex
	current *link // what link is to become, while lent is set
	holder  *hold
	turn    uint64 // an offer is good for one
}

// origin returns where answers come from or would come from, and that origin's
// part of a key. The origin is nil if nothing is known of it.
func (s *seat) origin() (*origin, string) {
	origins := &s.dialer.origins
	epoch := origins.epoch.Load() + 1
	if s.link != nil {
		if o := s.link.origin.Load(); o != s.seen || epoch != s.seenEpoch {
			s.seen, s.seenKey, s.seenEpoch, s.seenOfLink = o, origins.key(o.login, o), epoch, true
		}
	} else if epoch != s.seenEpoch || s.seenOfLink {
		o := origins.latest(s.login.id)
		s.seen, s.seenKey, s.seenEpoch, s.seenOfLink, s.assumed = o, origins.key(s.login.id, o), epoch, false, nil
	}
	return s.seen, s.seenKey
}

// session returns the link's session, or the one that a new link would have.
func (s *seat) session() *session.Session {
	if s.link != nil {
		return s.link.session
	}
	if o, _ := s.origin(); s.assumed == nil && o != nil {
		s.assumed = session.Assume(o.baseline)
	} else if s.assumed == nil {
		s.assumed = session.Assume(s.dialer.unseen)
	}
	return s.assumed
}

// status returns the server's status byte.
func (s *seat) status() byte {
	switch {
	case s.link == nil:
		return pool.Idle
	case s.lent:
		return s.lentStatus
	}
	return s.link.pg.TxStatus()
}

// busy reports whether the link is in the middle of a result that its caller is reading.
func (s *seat) busy() bool { return s.link != nil && !s.lent && s.link.pg.IsBusy() }

// holdsUpLoads reports whether other callers' loads may be waiting for its link.
// In a tenanted pool, each caller has its link before it starts a load.
func (s *seat) holdsUpLoads() bool { return s.pooled != nil && s.link != nil && !s.pooled.tenanted }

// precious reports whether a new link would lose something.
func (s *seat) precious() bool {
	return s.link != nil && (s.used || s.status() != pool.Idle || !s.link.session.Pristine())
}

// expendable reports whether the link is fresh from the pool, and nothing that
// the application is known to have set up would be lost with it.
func (s *seat) expendable() bool { return s.fresh && (s.link == nil || !s.link.session.SetUp()) }

// checkOut records that the seat has come from the pool, and reports whether it is fit for that.
// hooked says that a hook sets the session up anew.
func (s *seat) checkOut(hooked bool) bool {
	s.sync()
	s.fresh, s.used = true, false
	if s.lent && s.precious() {
		// Its next user would have to wait for an earlier one's load.
		return s.status() == pool.Idle && !hooked && !s.expendable()
	} else if s.link == nil || s.lent {
		return true
	}
	s.link.tap.disarm()
	s.link.unchecked = true
	return !s.link.pg.IsClosed() && s.link.pg.TxStatus() == pool.Idle
}

// sync takes back the link if it is lent and nothing is using it.
func (s *seat) sync() {
	if s.lent {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.holder == nil {
			s.turn++
			s.link, s.lent = s.current, false
		}
	}
}

// use returns the link, ready for a statement of the Conn's own.
func (s *seat) use(ctx context.Context) (*link, error) {
	if s.sync(); s.lent {
		s.mu.Lock()
		s.turn++
		err := s.vacate(ctx, s.precious(), true)
		s.mu.Unlock()
		if s.sync(); err != nil {
			return nil, err
		}
	}
	if l := s.link; l != nil {
		l.tap.disarm()
		// The ping must not close the connection under a caller who has given up.
		if err := ctx.Err(); err != nil && l.unchecked {
			return nil, err
		}
		precious, unchecked := s.precious(), l.unchecked
		if l.check(ctx, !precious) {
			return l, nil
		}
		// pgx would have found this out at checkout, and the caller would have got
		// a new connection. So it may now, unless it has seen the old one's session.
		if precious && (!s.fresh || !unchecked) {
			return nil, &BadConnError{Err: errLost}
		}
		l.Discard()
		s.link = nil
	}
	l, err := s.open(ctx, s.login)
	s.link, s.login.config = l, nil
	return l, s.retryElsewhere(err)
}

// open gets a link for the seat. It may be called from any goroutine.
func (s *seat) open(ctx context.Context, as login) (*link, error) {
	if s.pooled != nil {
		return s.dialer.forCaller(ctx, func() (*link, error) { return s.pooled.acquire(ctx, s.acquirer) })
	}
	return s.dialer.forCaller(ctx, func() (*link, error) { return s.dialer.dial(ctx, as) })
}

// prepareForReads has a seat in a pool take a link, if the session of a new
// connection is not what a read may count on getting.
func (s *seat) prepareForReads(ctx context.Context) error {
	p := s.pooled
	if p == nil || s.link != nil || s.lent {
		return nil
	}
	if id := s.dialer.lastLogin.Load(); id != nil && *id != s.login.id {
		s.login.id, s.seenEpoch = *id, 0
	}
	if p.tenanted {
		_, err := s.use(ctx)
		return err
	} else if p.marked.Load() > 0 { // one is idle, so this should not take long
		ctx, cancel := context.WithTimeout(ctx, share(ctx, maxRefresh))
		defer cancel()
		_, _ = s.use(ctx) // if it fails, any connection that the pool gives later is as good
	}
	return nil
}

// dropIfDead lets go of a link that has died, unless its caller has seen its session.
func (s *seat) dropIfDead() {
	if s.link.pg.IsClosed() && s.expendable() {
		s.link.Discard()
		s.link = nil
	}
}

// retryElsewhere marks the error of a dial that pgx would not have needed: its
// pool would have had an open connection in this seat, and may have one in another.
func (s *seat) retryElsewhere(err error) error {
	if s.fresh && s.dialer.open.Load() > 0 && refusedLogin(err) {
		return &BadConnError{Err: err, Shown: true}
	}
	return err
}

// vacate ends the present hold, if there is one. A precious link is waited for.
// If ctx ends first and abort is set, its work is cancelled, as pgx would cancel
// a statement. Any other link is left to its holder, unless it is likely to be
// back before a new one could be dialed. The caller holds s.mu.
func (s *seat) vacate(ctx context.Context, precious, abort bool) error {
	for turn, h := s.turn, s.holder; h != nil; h = s.holder {
		s.mu.Unlock()
		if !precious {
			h.awaitBriefly(ctx, s.dialer)
		} else if !h.await(ctx, nil) && abort {
			h.cancel()
			<-h.done.Opened()
		}
		if s.mu.Lock(); ctx.Err() != nil {
			return ctx.Err()
		} else if s.turn != turn {
			return errWithdrawn
		} else if !precious && s.holder == h {
			s.evict()
		}
	}
	return nil
}

// evict leaves the link to its holder, as a spare. The caller holds s.mu.
func (s *seat) evict() {
	h := s.holder
	h.link.detach()
	lease, err := s.dialer.lease(nil, h)
	if h.lease, s.holder, s.current = lease, nil, nil; err != nil {
		h.cancel()
	}
}

func (s *seat) offer() offer {
	o := offer{seat: s, link: s.link, login: s.login, precious: s.precious(), fresh: s.fresh}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.lent {
		if s.current, s.lentStatus, s.lent = s.link, s.status(), true; s.link != nil {
			s.link.tap.disarm()
		}
	}
	s.turn++
	o.turn = s.turn
	return o
}

// abort cancels the work on a precious link whose caller has given up, and waits for its end.
func (s *seat) abort(ctx context.Context) {
	s.mu.Lock()
	s.turn++
	_ = s.vacate(ctx, true, true) // the caller has the error
	s.mu.Unlock()
	s.sync()
}

// takeBack ends a hold.
func (s *seat) takeBack(h *hold, usable bool) {
	s.mu.Lock()
	// A precious link comes back even if it is dead, for its Conn to learn of that.
	back, lease := s.holder == h && (usable || h.keep), h.lease
	if s.holder == h {
		if s.holder, s.current = nil, nil; back {
			s.current = h.link
		}
	}
	s.mu.Unlock()
	h.done.Open()
	if !back && h.link != nil {
		h.link.Discard()
	}
	if lease != nil {
		lease.End(false)
	}
}

// close closes the link, or leaves it to the load that has it.
func (s *seat) close() error {
	if s.sync(); s.lent {
		s.mu.Lock()
		if s.turn++; s.holder != nil {
			if s.link != nil && (s.status() != pool.Idle || s.link.session.MayHoldLock()) {
				s.holder.cancel() // what the session holds must not outlast its Conn
			}
			s.evict()
		}
		s.mu.Unlock()
		s.sync()
	}
	l := s.link
	if s.link, s.used = nil, false; l == nil {
		return nil
	}
	return l.close()
}
