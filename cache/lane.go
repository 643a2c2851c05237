package cache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// lane takes invalidations to the Store, and retries those that fail.
type lane struct {
	l2       *level2
	breaker  breaker
	outbox   outbox
	wake     chan struct{}
	retrying chan struct{} // held while the queue is on its way
}

// retryTimeout bounds one try to send the queue.
const retryTimeout = time.Second

func newLane(l2 *level2) *lane {
	return &lane{
		l2:       l2,
		breaker:  breaker{threshold: l2.config.BreakerFailures, cooldown: l2.config.InvalidationCooldown},
		outbox:   outbox{limit: l2.config.RecoveryQueue},
		wake:     make(chan struct{}, 1),
		retrying: make(chan struct{}, 1),
	}
}

// send delivers a batch from outbox.begin, or leaves it in the queue. Its caller
// has so much time left, or any if that is zero.
func (l *lane) send(ctx context.Context, b *batch, timeout, left time.Duration) error {
	wait, recovers := patience(timeout, left), !l.l2.config.NoRecovery
	if recovers && l.breaker.healthy() {
		if shared := l.outbox.combine(b); shared != nil {
			return l.await(shared, wait)
		}
	}
	err := errBreakerOpen
	if l.breaker.allow() {
		bounded, cancel := l.l2.deadlines.After(ctx, wait)
		defer cancel()
		// What is cut short is retried from the queue, and that try counts.
		if err = l.deliver(bounded, b); err == nil || wait == timeout || !recovers {
			l.breaker.record(err)
		}
	} else {
		l.outbox.end(b, err, 0)
	}
	for _, each := range l.l2.lanes {
		if (err == nil || recovers) && each.outbox.hasQueued() {
			each.wakeUp()
		}
	}
	return err
}

// await waits for the next try to send the queue.
func (l *lane) await(next *try, limit time.Duration) error {
	l.wakeUp()
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-next.done:
		return next.err
	case <-timer.C:
		return context.DeadlineExceeded
	}
}

func (l *lane) deliver(ctx context.Context, b *batch) error {
	err := l.l2.config.Store.Invalidate(ctx, b.invalidation())
	l.outbox.end(b, err, l.l2.config.RecoveryRetries)
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		l.l2.events.emit(EventL2Error, "", err)
		l.l2.log.Log(l.l2.level, "cache: an invalidation has not reached L2 and is queued", logs.Err(err))
	}
	return err
}

func (l *lane) enqueue(inv *Invalidation) {
	l.outbox.enqueue(inv)
	l.wakeUp()
}

func (l *lane) wakeUp() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// recover sends the queue whenever there is one, until ctx ends. It ignores
// the breaker, which its success closes.
func (l *lane) recover(ctx context.Context) {
	for {
		select {
		case <-l.wake:
		case <-ctx.Done():
			return
		}
		for l.sendQueued(ctx) != nil && !l.l2.config.NoRecovery {
			if !sleep(ctx, l.l2.config.RecoveryDelay) {
				return
			}
		}
	}
}

func (l *lane) sendQueued(ctx context.Context) error {
	select {
	case l.retrying <- struct{}{}:
		defer func() { <-l.retrying }()
	case <-ctx.Done():
		return ctx.Err()
	}
	b := l.outbox.beginQueued()
	if b == nil {
		return nil
	}
	bounded, cancel := context.WithTimeout(ctx, retryTimeout)
	defer cancel()
	err := l.deliver(bounded, b)
	l.breaker.record(err)
	return err
}

// flush tries to empty the queue until ctx ends.
func (l *lane) flush(ctx context.Context) error {
	for {
		err := l.sendQueued(ctx)
		if err == nil {
			return nil
		}
		if !sleep(ctx, l.l2.config.RecoveryDelay) {
			return fmt.Errorf("cache: closed with invalidations that L2 has not taken: %w", err)
		}
	}
}
