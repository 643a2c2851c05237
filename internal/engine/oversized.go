package engine

import (
	"sync"
	"sync/atomic"
	"time"
)

// oversized remembers the keys whose results were too large, so that they
// stream to their callers without being tried first.
type oversized struct {
	used  atomic.Bool // most programs have no such result
	mu    sync.Mutex
	until map[string]time.Time
}

const (
	oversizedFor = time.Minute
	maxOversized = 1024
)

func (o *oversized) add(key string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.until == nil || len(o.until) >= maxOversized {
		o.until = map[string]time.Time{}
	}
	o.until[key] = time.Now().Add(oversizedFor)
	o.used.Store(true)
}

func (o *oversized) has(key []byte) bool {
	if !o.used.Load() {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	until, ok := o.until[string(key)]
	return ok && time.Now().Before(until)
}
