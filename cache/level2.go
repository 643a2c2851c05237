package cache

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// level2 guards every call to the Store with a timeout and a breaker, and
// sees to it that no invalidation is lost.
type level2 struct {
	config L2Config
	events *events
	log    *logs.Limited
	level  slog.Leveler

	// A full Store refuses entries but still takes invalidations, so they do
	// not share a breaker.
	entryBreaker breaker
	sendBreaker  breaker

	outbox   outbox
	wake     chan struct{}
	retrying chan struct{} // held while the queue is on its way
}

// retryTimeout bounds one try to send the queue. No caller waits for it.
const retryTimeout = time.Second

func newLevel2(config L2Config, events *events, log *logs.Limited, level slog.Leveler) *level2 {
	return &level2{
		config: config, events: events, log: log, level: level,
		entryBreaker: breaker{threshold: config.BreakerFailures, cooldown: config.BreakerCooldown},
		sendBreaker:  breaker{threshold: config.BreakerFailures, cooldown: config.BreakerCooldown},
		outbox:       outbox{limit: config.RecoveryQueue},
		retrying:     make(chan struct{}, 1),
		wake:         make(chan struct{}, 1),
	}
}

// report counts and logs a fault, and returns it.
func (l *level2) report(key string, err error) error {
	l.events.emit(EventL2Error, key, err)
	l.log.Log(l.level, "cache: going on without L2", logs.Err(err))
	return err
}

// minPatience is what the Store is given however little time its caller has.
const minPatience = 20 * time.Millisecond

// patience shortens a wait for the Store to half of the time that its caller
// has left, so that a Store that hangs does not fail the call.
func patience(wait, left time.Duration) time.Duration {
	if left <= 0 {
		return wait // there is no deadline, or none to save
	}
	return min(wait, max(left/2, minPatience))
}

// timeLeft is zero if ctx has no deadline.
func timeLeft(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return time.Until(deadline)
	}
	return 0
}

// call runs one operation on the entry of key. Once begun, that is not
// cancelled: the breaker would never learn of a Store that outlasts its callers.
func (l *level2) call(ctx context.Context, key string, timeout time.Duration, op func(context.Context) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if !l.entryBreaker.allow() {
		return errBreakerOpen
	}
	bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
	defer cancel()
	err := op(bounded)
	l.entryBreaker.record(err)
	if err != nil {
		return l.report(key, err)
	}
	return nil
}

func (l *level2) fetch(ctx context.Context, key string, tags []string, withValue bool, timeout time.Duration) (got Fetched, err error) {
	err = l.call(ctx, key, timeout, func(ctx context.Context) error {
		got, err = l.config.Store.Fetch(ctx, key, tags, withValue)
		if err == nil && len(got.TagVersions) != len(tags) {
			return fmt.Errorf("the store gave %d versions for %d tags", len(got.TagVersions), len(tags))
		}
		return err
	})
	return got, err
}

// fetchWithin is fetch for a caller who has only so much time left. If it gives
// up first the fetch goes on, since only its own timeout counts against the Store.
func (l *level2) fetchWithin(ctx context.Context, left time.Duration, key string, tags []string, withValue bool, timeout time.Duration) (Fetched, error) {
	wait := patience(timeout, left)
	if wait == timeout {
		return l.fetch(ctx, key, tags, withValue, timeout)
	}
	var got Fetched
	done := make(chan error, 1)
	go func() {
		var err error
		got, err = l.fetch(ctx, key, tags, withValue, timeout)
		done <- err
	}()
	select {
	case err := <-done:
		return got, err
	case <-time.After(wait):
		return Fetched{}, context.DeadlineExceeded
	}
}

// send delivers a batch from outbox.begin, or leaves it in the queue. Its caller
// has so much time left, or any if that is zero.
func (l *level2) send(ctx context.Context, b *batch, timeout, left time.Duration) error {
	err := errBreakerOpen
	if wait := patience(timeout, left); l.sendBreaker.allow() {
		// What is cut short is retried from the queue, and that try counts.
		if err = l.deliver(context.WithoutCancel(ctx), b, wait); err == nil || wait == timeout || l.config.NoRecovery {
			l.sendBreaker.record(err)
		}
	} else {
		l.outbox.end(b, true, 0)
	}
	if (err == nil || !l.config.NoRecovery) && l.outbox.hasQueued() {
		l.wakeUp()
	}
	return err
}

func (l *level2) deliver(ctx context.Context, b *batch, timeout time.Duration) error {
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := l.config.Store.Invalidate(bounded, b.invalidation())
	l.outbox.end(b, err != nil, l.config.RecoveryRetries)
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		l.events.emit(EventL2Error, "", err)
		l.log.Log(l.level, "cache: an invalidation has not reached L2 and is queued", logs.Err(err))
	}
	return err
}

func (l *level2) enqueue(inv *Invalidation) {
	l.outbox.enqueue(inv)
	l.wakeUp()
}

func (l *level2) wakeUp() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// recover sends the queue whenever there is one, until ctx ends. It ignores
// the breaker, which its success closes.
func (l *level2) recover(ctx context.Context) {
	for {
		select {
		case <-l.wake:
		case <-ctx.Done():
			return
		}
		for l.sendQueued(ctx) != nil && !l.config.NoRecovery {
			if !sleep(ctx, l.config.RecoveryDelay) {
				return
			}
		}
	}
}

func (l *level2) sendQueued(ctx context.Context) error {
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
	err := l.deliver(ctx, b, retryTimeout)
	l.sendBreaker.record(err)
	return err
}

// flush tries to empty the queue until ctx ends.
func (l *level2) flush(ctx context.Context) error {
	for {
		err := l.sendQueued(ctx)
		if err == nil {
			return nil
		}
		if !sleep(ctx, l.config.RecoveryDelay) {
			return fmt.Errorf("cache: closed with invalidations that L2 has not taken: %w", err)
		}
	}
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
