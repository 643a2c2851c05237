package result

import (
	"runtime"
	"time"
)

const (
	maxPrefetched = 16 << 10
	cacheLine     = 64
)

// Prefetch brings a small result into the processor's cache. It is for a caller
// who has time to spare now, and is about to compare r and read it. r may be nil.
func (r *Result) Prefetch() {
	if r == nil || r.size > maxPrefetched {
		return
	}
	sum := 0
	for _, c := range r.columns {
		sum += touch(c.name)
	}
	for _, page := range r.pages {
		sum += touch(page)
	}
	for _, value := range r.values {
		switch v := value.(type) {
		case int64:
			sum += int(v)
		case float64:
			sum += int(v)
		case string:
			sum += len(v)
		case time.Time:
			sum += v.Nanosecond()
		}
	}
	runtime.KeepAlive(sum) // or else the compiler would drop the reads
}

func touch(text string) (sum int) {
	for i := 0; i < len(text); i += cacheLine {
		sum += int(text[i])
	}
	return sum
}
