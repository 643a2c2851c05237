package main

import (
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sort"
	"strings"
	"time"
)

// verdict is what a run has shown.
type verdict struct {
	took   time.Duration
	counts [kinds]int64
	faults map[string]int
	growth []string
	broken map[string]*breach // by promise
}

type breach struct {
	count int
	first string
}

func (v *verdict) breach(promise, format string, args ...any) {
	if v.broken[promise] == nil {
		v.broken[promise] = &breach{first: fmt.Sprintf(format, args...)}
	}
	v.broken[promise].count++
}

// The promises, by the way in which each can be broken.
const (
	uncommitted = "a value that was never committed"
	behindOwn   = "a read behind the node's own write"
	behindPeer  = "a read behind another node's write, beyond the bound"
	needless    = "an error where a fallback existed"
)

// deadline says that from a time on, unmarked reads must give at least a value.
type deadline struct{ from, value int64 }

// least returns the value that deadlines, in order of time, demand at a time.
func least(deadlines []deadline, at int64) int64 {
	if i := sort.Search(len(deadlines), func(i int) bool { return deadlines[i].from > at }); i > 0 {
		return deadlines[i-1].value
	}
	return 0
}

// demands returns, for each row, the deadlines for its writer and for the others.
// Those have until cache_max_lag after Redis has taken the invalidation, or else
// a lifetime, and then the time of a load that was under way.
func demands(histories []string) (own, peers [rows][]deadline, err error) {
	for _, history := range histories {
		var writes, flushes []event
		err = errors.Join(err, replay(history, func(e event) {
			switch e.kind {
			case written:
				writes = append(writes, e)
			case flushed:
				flushes = append(flushes, e)
			}
		}))
		for _, w := range writes {
			from := w.end + int64(lifetime)
			if i := sort.Search(len(flushes), func(i int) bool { return flushes[i].start > w.end }); i < len(flushes) {
				from = min(from, flushes[i].end+int64(maxLag))
			}
			own[w.row] = append(own[w.row], deadline{w.end, w.value})
			peers[w.row] = append(peers[w.row], deadline{from + int64(loadTimeout), w.value})
		}
	}
	return own, peers, err
}

func (v *verdict) checkHistories(truth *sql.DB, histories []string) error {
	commits, commitsErr := column(truth, fmt.Sprintf("SELECT n * %d + id FROM commits ORDER BY 1", rows))
	own, peers, err := demands(histories)
	if err := errors.Join(err, commitsErr); err != nil {
		return err
	}
	for node, history := range histories {
		firstAnswer := slices.Repeat([]int64{math.MaxInt64}, len(queries)*rows)
		err = errors.Join(err, replay(history, func(e event) {
			v.counts[e.kind]++
			report := func(promise string) { v.breach(promise, "node %d: %+v", node, e) }
			answered := &firstAnswer[int(e.query)*rows+int(e.row)]
			if e.kind == readFailed && *answered < e.start {
				report(needless)
			}
			if e.kind != loaded && e.kind != hit && e.kind != stale {
				return
			}
			*answered = min(*answered, e.end)
			switch _, committed := slices.BinarySearch(commits, e.value*rows+int64(e.row)); {
			case !committed:
				report(uncommitted)
			case e.kind == stale:
			case int(e.row)%nodes == node && e.value < least(own[e.row], e.start):
				report(behindOwn)
			case e.value < least(peers[e.row], e.start):
				report(behindPeer)
			}
		}))
	}
	return err
}

// checkGrowth allows for the pools, which may be fuller afterwards than before.
func (v *verdict) checkGrowth(before, after []usage) {
	const moreHeap, moreGoroutines, moreConnections = 4 << 20, 20, 30
	for i, a := range after {
		b := before[i]
		text := fmt.Sprintf("node %d: heap %.1f to %.1f MB, goroutines %d to %d, connections %d to %d",
			i, float64(b.Heap)/1e6, float64(a.Heap)/1e6, b.Goroutines, a.Goroutines, b.connections, a.connections)
		v.growth = append(v.growth, text)
		if a.Heap > b.Heap+moreHeap || a.Goroutines > b.Goroutines+moreGoroutines || a.connections > b.connections+moreConnections {
			v.breach("growth", "%s", text)
		}
	}
}

func (v *verdict) String() string {
	var out strings.Builder
	c, faults := v.counts, 0
	for _, name := range slices.Sorted(maps.Keys(v.faults)) {
		fmt.Fprintf(&out, "%4d %s\n", v.faults[name], name)
		faults += v.faults[name]
	}
	fmt.Fprintf(&out, "%d operations and %d faults in %v\n",
		c[loaded]+c[hit]+c[stale]+c[readFailed]+c[written]+c[unconfirmed], faults, v.took.Round(time.Second))
	fmt.Fprintf(&out, "reads: %d hits, %d loaded, %d stale, %d failed\nwrites: %d confirmed, %d failed or rolled back\n%s\n",
		c[hit], c[loaded], c[stale], c[readFailed], c[written], c[unconfirmed], strings.Join(v.growth, "\n"))
	for _, promise := range slices.Sorted(maps.Keys(v.broken)) {
		fmt.Fprintf(&out, "BROKEN %d times: %s; first %s\n", v.broken[promise].count, promise, v.broken[promise].first)
	}
	if len(v.broken) == 0 {
		out.WriteString("every promise was kept\n")
	}
	return out.String()
}
