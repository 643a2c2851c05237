package cachedpgx

import (
	"fmt"
	"time"
)

// Status says how a statement was answered. The zero value is a miss: the read
// went through the cache and was loaded from PostgreSQL.
type Status struct {
	// Hit is set if the answer came from the cache, and Level is then 1 for
	// memory or 2 for Redis.
	Hit   bool
	Level int

	// Age is the time since the answer was loaded.
	Age time.Duration

	// Stale is set if fail-safe answered, with an old result or with no rows,
	// and Cause is then the error or timeout that it covered.
	Stale bool
	Cause error

	// ByKey is set if the result depends only on rows that the read names by
	// their primary key, and not on the whole of their table.
	ByKey bool

	// Bypass says why the statement did not go through the cache.
	Bypass Reason
}

func (s Status) String() string {
	var text string
	switch {
	case s.Bypass != NotBypassed:
		return "not cached: " + s.Bypass.Explanation()
	case s.Hit && s.Stale:
		text = "stale hit"
	case s.Hit:
		text = "hit"
	case s.Stale:
		return "no rows, by fail-safe"
	default:
		return "miss"
	}
	return fmt.Sprintf("%s in L%d, %v old", text, s.Level, s.Age.Round(time.Millisecond))
}

// Reason is why a statement did not go through the cache.
type Reason uint8

// The reasons. Later releases may add more.
const (
	NotBypassed Reason = iota
	BypassNoHint
	BypassOff
	BypassNotARead
	BypassTransaction
	BypassEffects
	BypassUnstable
	BypassSession
	BypassTemporary
	BypassArguments
	BypassTooLarge
	BypassCatalog
	BypassNoLoader
	reasons
)

var reasonTexts = [reasons]struct{ name, explanation string }{
	NotBypassed:       {"none", "it goes through the cache"},
	BypassNoHint:      {"no_hint", "it has no hint, and cache_mode is hinted"},
	BypassOff:         {"off", "caching is turned off for it"},
	BypassNotARead:    {"not_a_read", "it is not a single query that only reads"},
	BypassTransaction: {"transaction", "it is in a transaction"},
	BypassEffects:     {"effects", "it calls or reads something that has effects"},
	BypassUnstable:    {"unstable", "its result changes without a write, and it has no hint"},
	BypassSession:     {"session", "it may depend on session state that is not known"},
	BypassTemporary:   {"temporary", "it may read a temporary table"},
	BypassArguments:   {"arguments", "an argument cannot be made part of a key"},
	BypassTooLarge:    {"too_large", "its result is larger than cache_max_result"},
	BypassCatalog:     {"catalog", "PostgreSQL's catalog could not be read"},
	BypassNoLoader:    {"no_loader", "PostgreSQL has no connection left for the cache"},
}

// String returns a short name that is fit for a metric's label.
func (r Reason) String() string {
	if r >= reasons {
		return fmt.Sprintf("Reason(%d)", uint8(r))
	}
	return reasonTexts[r].name
}

// Explanation returns the reason as a clause about the statement.
func (r Reason) Explanation() string {
	if r >= reasons {
		return r.String()
	}
	return reasonTexts[r].explanation
}
