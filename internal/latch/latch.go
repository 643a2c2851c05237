// Package latch signals an event that happens once. A Latch does the job of a
// channel that is closed, but allocates nothing until somebody waits for it.
package latch

import "sync/atomic"

// Latch is shut until Open is called. The zero value is ready for use. It is safe
// for concurrent use.
type Latch struct{ channel atomic.Pointer[chan struct{}] }

var closed = make(chan struct{})

func init() { close(closed) }

// Open wakes all who wait, now or later. Further calls do nothing.
func (l *Latch) Open() {
	if waited := l.channel.Swap(&closed); waited != nil && waited != &closed {
		close(*waited)
	}
}

// IsOpen reports whether Open has been called.
func (l *Latch) IsOpen() bool { return l.channel.Load() == &closed }

// Opened returns a channel that Open closes.
func (l *Latch) Opened() <-chan struct{} {
	if l.channel.Load() == nil {
		l.channel.CompareAndSwap(nil, new(make(chan struct{})))
	}
	return *l.channel.Load()
}
