package engine

import (
	"io"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/result"
)

// readAhead is how much of a result is read at a time, where it is not stored.
const readAhead = 64 << 10

// stream is the rest of a long result, of which first has been read. It is a result.Tail.
type stream struct {
	first  *result.Result
	rows   pgx.Rows // nil once the statement has ended
	raw    bool
	hold   *hold      // of the load that began it, if one did
	shadow *shadowHit // that is to see the rows, if there is one
	// end is told how the statement has ended, and returns the error for the caller.
	end func(pgconn.CommandTag, error) error

	reader result.Reader
	tag    pgconn.CommandTag
	err    error
}

func (s *stream) answer() Answer { return Answer{Result: s.first, Tail: s, Tag: &s.tag} }

func (s *stream) Next() (*result.Result, error) {
	if s.rows == nil {
		if s.err != nil {
			return nil, s.err
		}
		return nil, io.EOF
	}
	next, more, err := readRows(&s.reader, s.rows, s.raw, readAhead, nil)
	if s.shadow.add(next); !more {
		s.finish(err)
		s.shadow.end(s.err)
	}
	return next, nil
}

func (s *stream) Close() error {
	if s.rows != nil {
		s.rows.Close()
		s.finish(s.rows.Err())
		s.shadow.end(errUnread)
	}
	return s.err
}

func (s *stream) finish(err error) {
	s.tag = s.rows.CommandTag()
	s.rows, s.err = nil, s.end(s.tag, err)
}
