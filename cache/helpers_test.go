package cache_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

const (
	ms     = time.Millisecond
	minute = time.Minute
)

var errDown = errors.New("the source is down")

// source is what a cache loads from. A load reads its value as it starts.
type source struct {
	mu        sync.Mutex
	value     string
	err       error
	delay     time.Duration
	loads     int
	cancelled int
}

func (s *source) set(value string, err error, delay time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.value, s.err, s.delay = value, err, delay
}

func (s *source) load(ctx context.Context, _ *cache.Load[string]) (string, error) {
	s.mu.Lock()
	value, err, delay := s.value, s.err, s.delay
	s.loads++
	s.mu.Unlock()
	select {
	case <-time.After(delay):
		return value, err
	case <-ctx.Done():
		s.mu.Lock()
		defer s.mu.Unlock()
		s.cancelled++
		return "", ctx.Err()
	}
}

// logBuffer collects a logger's output.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

func (b *logBuffer) count(text string) int { return strings.Count(b.String(), text) }

// rig is a cache of strings with one source, on synctest's clock.
type rig struct {
	*cache.Cache[string]
	*source
	t     *testing.T
	log   *logBuffer
	start time.Time
}

func newRig(t *testing.T, config cache.Config[string]) *rig {
	t.Helper()
	r := &rig{source: &source{value: "v1"}, t: t, log: new(logBuffer), start: time.Now()}
	config.Logger = slog.New(slog.NewTextHandler(r.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	r.Cache = newCache(t, config)
	return r
}

func newCache[V any](t *testing.T, config cache.Config[V]) *cache.Cache[V] {
	t.Helper()
	c, err := cache.New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// timeline runs a test on a cache with the given default options.
func timeline(t *testing.T, defaults cache.Options, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newRig(t, cache.Config[string]{Defaults: defaults})) })
}

// at moves the clock to a time since the start, and lets all work settle.
func (r *rig) at(since time.Duration) *rig {
	r.t.Helper()
	if time.Since(r.start) > since {
		r.t.Fatalf("it is %v already, past %v", time.Since(r.start), since)
	}
	time.Sleep(since - time.Since(r.start))
	synctest.Wait()
	return r
}

func (r *rig) with(change func(*cache.Options)) *cache.Options {
	o := r.Defaults()
	change(o)
	return o
}

// answer is how a call ended.
type answer struct {
	t     *testing.T
	value string
	info  cache.Info
	err   error
	took  time.Duration
}

func (r *rig) call(ctx context.Context, key string, o *cache.Options) answer {
	start := time.Now()
	value, info, err := r.GetOrLoad(ctx, key, r.load, o)
	return answer{r.t, value, info, err, time.Since(start)}
}

func (r *rig) get() answer                     { return r.getWith(nil) }
func (r *rig) getWith(o *cache.Options) answer { return r.call(r.t.Context(), "k", o) }

// begin starts a call and returns once it waits.
func (r *rig) begin(ctx context.Context, o *cache.Options) <-chan answer {
	done := make(chan answer, 1)
	go func() { done <- r.call(ctx, "k", o) }()
	synctest.Wait()
	return done
}

func (a answer) is(value string, source cache.Source, stale bool) answer {
	a.t.Helper()
	if a.err != nil || a.value != value || a.info.Source != source || a.info.Stale != stale {
		a.t.Fatalf("got %q from %v (stale %v, error %v); want %q from %v (stale %v)",
			a.value, a.info.Source, a.info.Stale, a.err, value, source, stale)
	}
	return a
}

func (a answer) loaded(value string) answer {
	a.t.Helper()
	return a.is(value, cache.FromLoader, false)
}
func (a answer) hit(value string) answer    { a.t.Helper(); return a.is(value, cache.FromL1, false) }
func (a answer) shared(value string) answer { a.t.Helper(); return a.is(value, cache.FromL2, false) }
func (a answer) stale(value string) answer  { a.t.Helper(); return a.is(value, cache.FromL1, true) }

func (a answer) fails(want error) answer {
	a.t.Helper()
	if !errors.Is(a.err, want) {
		a.t.Fatalf("got %q and error %v; want error %v", a.value, a.err, want)
	}
	return a
}

func (a answer) after(want time.Duration) answer {
	a.t.Helper()
	equal(a.t, "the wait", a.took, want)
	return a
}

func (a answer) aged(want time.Duration) {
	a.t.Helper()
	equal(a.t, "the age", a.info.Age, want)
}

func (r *rig) wantLoads(loads, cancelled int) {
	r.t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.loads != loads || r.cancelled != cancelled {
		r.t.Fatalf("%d loads, %d cancelled; want %d and %d", r.loads, r.cancelled, loads, cancelled)
	}
}

func (r *rig) invalidate(tags ...string) {
	r.t.Helper()
	ok(r.t, r.Invalidate(r.t.Context(), tags, nil))
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
