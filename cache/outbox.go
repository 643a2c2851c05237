package cache

import (
	"slices"
	"sync"

	"github.com/cachedpgx/cachedpgx/internal/marked"
)

// outbox holds the invalidations that this process has made and the Store has
// not yet confirmed. Until then the shared copies that they name must not be
// believed here.
type outbox struct {
	limit int

	mu      sync.Mutex
	sending []*batch // never changed in place, so a snapshot can share it
	queued  *batch   // nil if nothing waits
}

// batch is a merged set of invalidations.
type batch struct {
	tags, expired, removed, refreshed set
	marked                            []string // those of tags that are; rarely more than a few
	all, purge, loud                  bool
	attempts                          int
	awaited                           *try // nil unless callers wait for the queue
}

// try is the outcome of sending the queue once.
type try struct {
	done chan struct{}
	err  error
}

func (b *batch) add(inv *Invalidation) {
	b.all, b.purge, b.loud = b.all || inv.All, b.purge || inv.Purge, b.loud || !inv.Silent
	for _, tag := range inv.Tags {
		if _, isMarked := marked.Plain(tag); isMarked && !b.tags.has(tag) {
			b.marked = append(b.marked, tag)
		}
	}
	b.tags.add(inv.Tags...)
	b.expired.add(inv.Expired...)
	b.removed.add(inv.Removed...)
	b.refreshed.add(inv.Refreshed...)
}

func (b *batch) size() int {
	if b == nil {
		return 0
	}
	n := len(b.tags.list) + len(b.expired.list) + len(b.removed.list) + len(b.refreshed.list)
	if b.all || b.purge {
		n++
	}
	return n
}

// collapse replaces the batch by a small one that covers no less.
func (b *batch) collapse(limit int) {
	b.all, b.tags, b.marked, b.expired, b.refreshed = true, set{}, nil, set{}, set{}
	if len(b.removed.list) >= limit {
		b.purge = true
	}
	if b.purge {
		b.removed = set{}
	}
}

func (b *batch) invalidation() Invalidation {
	return Invalidation{
		Tags: slices.Clone(b.tags.list), Expired: slices.Clone(b.expired.list),
		Removed: slices.Clone(b.removed.list), Refreshed: slices.Clone(b.refreshed.list),
		All: b.all, Purge: b.purge, Silent: !b.loud,
	}
}

// begin records an invalidation that the caller is about to send.
func (o *outbox) begin(inv *Invalidation) *batch {
	b := new(batch)
	b.add(inv)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sending = append(slices.Clip(o.sending), b)
	return b
}

// beginQueued takes what waits, or nil, for the caller to send.
func (o *outbox) beginQueued() *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	b := o.queued
	if b != nil {
		o.queued, o.sending = nil, append(slices.Clip(o.sending), b)
	}
	return b
}

// maxSending is how many invalidations are on their way before further ones go together.
const maxSending = 4

// combine moves b to the queue if many others are on their way, and returns the
// try that is to take it. Otherwise it returns nil.
func (o *outbox) combine(b *batch) *try {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.sending) <= maxSending || !b.loud || b.size()+o.queued.size() > o.limit {
		return nil
	}
	o.forget(b)
	o.merge(new(b.invalidation()))
	if o.queued.awaited == nil {
		o.queued.awaited = &try{done: make(chan struct{})}
	}
	return o.queued.awaited
}

func (o *outbox) forget(b *batch) {
	if i := slices.Index(o.sending, b); i >= 0 {
		o.sending = slices.Concat(o.sending[:i], o.sending[i+1:])
	}
}

// end records the outcome of sending b. If that failed, b is queued, and is
// collapsed once it has been tried more than maxRetries times (if positive).
func (o *outbox) end(b *batch, err error, maxRetries int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.forget(b); b.awaited != nil {
		b.awaited.err = err
		close(b.awaited.done)
	}
	if err == nil {
		return
	}
	inv := b.invalidation()
	o.merge(&inv)
	o.queued.attempts = max(o.queued.attempts, b.attempts+1)
	if maxRetries > 0 && o.queued.attempts > maxRetries {
		o.queued.collapse(o.limit)
	}
}

func (o *outbox) enqueue(inv *Invalidation) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.merge(inv)
}

func (o *outbox) merge(inv *Invalidation) {
	if o.queued == nil {
		o.queued = new(batch)
	}
	o.queued.add(inv)
	if o.queued.all || o.queued.purge || o.queued.size() > o.limit {
		o.queued.collapse(o.limit)
	}
}

// size counts what is unconfirmed.
func (o *outbox) size() int {
	n := 0
	owed := o.snapshot()
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, b := range owed {
		n += b.size()
	}
	return n
}

func (o *outbox) hasQueued() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.queued != nil
}

// snapshot returns what is unconfirmed now, to be passed to verdict later.
func (o *outbox) snapshot() []*batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.queued == nil {
		return o.sending
	}
	return append(slices.Clip(o.sending), o.queued)
}

// verdict reports what the batches in owed do to the entry of key.
func (o *outbox) verdict(owed []*batch, key string) (invalid, gone bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, b := range owed {
		gone = gone || b.purge || b.removed.has(key)
		invalid = invalid || b.all || b.expired.has(key)
	}
	return invalid, gone
}

// reach reports whether the batches in owed invalidate a tag.
func (o *outbox) reach(owed []*batch, tag string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	plain, _ := marked.Plain(tag)
	return slices.ContainsFunc(owed, func(b *batch) bool {
		// A batch that has collapsed since the verdict names no tags any more.
		return b.all || b.tags.has(plain) || slices.ContainsFunc(b.marked, func(sent string) bool { return marked.Reaches(sent, tag) })
	})
}
