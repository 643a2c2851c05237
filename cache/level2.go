package cache

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/deadline"
	"github.com/cachedpgx/cachedpgx/internal/logs"
)

// level2 guards every call to the Store with a timeout and a breaker, and
// sees to it that no invalidation is lost.
type level2 struct {
	config L2Config
	events *events
	log    *logs.Limited
	level  slog.Leveler

	deadlines deadline.Source

	// A full Store refuses entries but still takes invalidations, so they do
	// not share a breaker.
	entryBreaker breaker

	// The invalidations of tags and those of keys go apart. A key may be on a
	// shard that is down while the tags' shard is not.
	lanes [2]*lane

	unawaited, unawaitedBytes atomic.Int64
}

func newLevel2(config L2Config, events *events, log *logs.Limited, level slog.Leveler) *level2 {
	l := &level2{
		config: config, events: events, log: log, level: level,
		entryBreaker: breaker{threshold: config.BreakerFailures, cooldown: config.BreakerCooldown},
	}
	for i := range l.lanes {
		l.lanes[i] = newLane(l)
	}
	return l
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
	if end, ok := ctx.Deadline(); ok {
		return time.Until(end)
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
	bounded, cancel := l.deadlines.After(ctx, timeout)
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
	type outcome struct {
		got Fetched
		err error
	}
	done, own := make(chan outcome, 1), slices.Clone(tags) // a Loader may change them meanwhile
	go func() {
		got, err := l.fetch(ctx, key, own, withValue, timeout)
		done <- outcome{got, err}
	}()
	select {
	case o := <-done:
		return o.got, o.err
	case <-time.After(wait):
		return Fetched{}, context.DeadlineExceeded
	}
}

// laneFor returns the lane of an invalidation.
func (l *level2) laneFor(inv *Invalidation) *lane {
	if len(inv.Expired)+len(inv.Removed)+len(inv.Refreshed) > 0 {
		return l.lanes[1]
	}
	return l.lanes[0]
}

// flush tries to empty the queues until ctx ends.
func (l *level2) flush(ctx context.Context) error {
	var errs [len(l.lanes)]error
	var flushing sync.WaitGroup
	for i, lane := range l.lanes {
		flushing.Go(func() { errs[i] = lane.flush(ctx) })
	}
	flushing.Wait()
	return cmp.Or(errs[:]...)
}

// maxUnawaited bounds the values that are on their way to the Store with nobody waiting.
const maxUnawaited = 1024

// admit counts in such a value, unless they are too many or take more than limit bytes.
func (l *level2) admit(size, limit int64) bool {
	if n, bytes := l.unawaited.Add(1), l.unawaitedBytes.Add(size); n > maxUnawaited || n > 1 && bytes > limit {
		l.dismiss(size)
		return false
	}
	return true
}

func (l *level2) dismiss(size int64) {
	l.unawaited.Add(-1)
	l.unawaitedBytes.Add(-size)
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
