package engine

import (
	"context"
	"errors"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/result"
)

// In shadow mode PostgreSQL answers every read. One that would have missed runs
// as a load, so that its result is stored. One that would have hit runs as any
// other statement, and is compared with what the cache holds.

// tryInShadow is try, once the key is known.
func (r *reading) tryInShadow(ctx context.Context, key []byte) error {
	o := &r.call.policy.core
	a, held := r.conn.engine.results.Inspect(key, o)
	if !held || o.Refresh || o.L1&cache.NoRead != 0 || a.proviso != nil && a.proviso.claim != nil {
		return r.fetch(ctx)
	} else if reason := a.traits().ruledOut(r.view.forbidden); reason != NotBypassed {
		return r.bypass(reason)
	}
	if r.held = a; a.proviso != nil {
		if err := r.checkProviso(ctx, &a); err != nil {
			return err
		}
	}
	return r.bypass(BypassShadow)
}

// forShadow makes a load run by itself, to its end, and fail as it would without
// the cache. Its result stays in this process.
func forShadow(o *cache.Options) {
	o.Refresh, o.L2 = true, cache.Skip
	o.FailSafe, o.SoftTimeout, o.HardTimeout, o.Eager, o.UseDefault = 0, 0, 0, 0, false
}

// shadowHit is a read that would have been a hit, while its rows come in. Its methods take nil for none.
type shadowHit struct {
	auditor *auditor
	tally   *tally
	run     Run
	suspect suspect
	checked bool // its result should not change without a write

	first  *result.Result // if that has been all so far
	digest result.Digest
}

var errUnread = errors.New("the rows have not been read to their end")

func (r *reading) shadowHit(ctx context.Context) (Answer, error) {
	e := r.conn.engine
	e.stats.report(r.call, &r.status)
	s := r.conn.unusedShadow
	if r.conn.unusedShadow = nil; s == nil {
		s = new(shadowHit)
	}
	if s.auditor, s.tally, s.checked = e.auditor, r.call.query.tally, r.checkable(r.held); s.checked {
		s.suspect = r.suspect(r.held)
	}
	if r.call.policy.explicit {
		r.call.query.tally.hinted.Store(true)
	}
	if err := s.run.start(ctx, r.conn, r.call); err != nil {
		return Answer{}, err
	}
	answer, err := s.run.read(r.call, s)
	if _, streams := answer.Tail.(*stream); !streams {
		*s, r.conn.unusedShadow = shadowHit{}, s
	}
	return answer, err
}

// likely returns the rows that PostgreSQL is expected to give.
func (s *shadowHit) likely() *result.Result {
	if s == nil {
		return nil
	}
	return s.suspect.held.Result
}

func (s *shadowHit) add(rows *result.Result) {
	switch {
	case s == nil || !s.checked:
	case s.first == nil && s.digest.Rows == 0:
		s.first = rows
	default:
		s.digestFirst()
		s.digest.Add(rows)
	}
}

func (s *shadowHit) digestFirst() {
	if s.first != nil {
		s.digest.Add(s.first)
		s.first = nil
	}
}

func (s *shadowHit) end(err error) {
	if s == nil {
		return
	}
	t := s.tally
	t.shadowTime.Add(int64(sinceStart() - s.run.sentAt))
	switch {
	case !s.checked || err != nil:
	case s.first != nil && s.suspect.held.SameRows(s.first):
		t.verified.Add(1)
	default:
		s.digestFirst()
		s.auditor.compare(new(s.suspect), s.digest)
	}
}
