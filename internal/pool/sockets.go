package pool

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// grace is how long a server gets to take leave of a connection.
const grace = time.Second

// Sockets can close the network connections under pgx's, which pgx itself
// keeps for up to 15 seconds when the server has gone silent.
type Sockets struct {
	mu      sync.Mutex
	open    map[*socket]struct{} // nil once closed
	ending  bool                 // Close has been called
	closing sync.WaitGroup
}

// NewSockets returns an empty set.
func NewSockets() *Sockets { return &Sockets{open: map[*socket]struct{}{}} }

type socket struct {
	net.Conn
	set *Sockets
}

func (s *socket) Close() error {
	s.set.mu.Lock()
	delete(s.set.open, s)
	s.set.mu.Unlock()
	return s.Conn.Close()
}

// track makes the connections that config dials part of the set.
func (s *Sockets) track(config *pgconn.Config) {
	dial := config.DialFunc
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.open == nil {
			_ = conn.Close() // nothing has been sent on it
			return nil, net.ErrClosed
		}
		tracked := &socket{conn, s}
		s.open[tracked] = struct{}{}
		return tracked, nil
	}
}

// DropLater gives a connection that pgx is closing a moment to cancel its
// query, and then closes its socket.
func (s *Sockets) DropLater(conn *pgconn.PgConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ending {
		return // Close is about to do it
	}
	s.closing.Go(func() {
		select {
		case <-conn.CleanupDone():
		case <-time.After(grace):
			_ = conn.Conn().Close() // pgx closes it too, later
		}
	})
}

// Close closes every socket, once those given to DropLater have had their moment.
func (s *Sockets) Close() {
	s.mu.Lock()
	s.ending = true
	s.mu.Unlock()
	s.closing.Wait()

	s.mu.Lock()
	open := s.open
	s.open = nil
	s.mu.Unlock()
	for tracked := range open {
		_ = tracked.Conn.Close() // its user sees the error
	}
}
