package cache

import (
	"encoding/binary"
	"errors"
	"slices"
)

// Condition invalidates an entry when one invalidation names at least one tag from
// each of the Condition's lists. For example, {{"row:1", "row:2"}, {"column:a"}}
// stands for a change to column a in row 1 or 2.
//
// The cache may also invalidate the entry when several invalidations meet the
// Condition only together.
type Condition [][]string

// layout says how an entry's tags form its conditions. The tags of those come
// last, one list after the other. For each condition the layout has the number
// of its lists and then their lengths.
type layout struct {
	plain   int // the number of tags that invalidate by themselves
	numbers []int
}

// layOut returns all tags of an entry, and their layout.
func layOut(plain []string, conditions []Condition) (tags []string, l *layout) {
	tags = slices.Clone(plain)
	slices.Sort(tags)
	if tags = slices.Compact(tags); len(conditions) == 0 {
		return tags, nil
	}
	l = &layout{plain: len(tags)}
	for _, condition := range conditions {
		l.numbers = append(l.numbers, len(condition))
		for _, list := range condition {
			tags, l.numbers = append(tags, list...), append(l.numbers, len(list))
		}
	}
	return tags, l
}

// split undoes layOut.
func (l *layout) split(tags []string) (plain []string, conditions []Condition) {
	if l == nil {
		return tags, nil
	}
	plain, tags = slices.Clip(tags[:l.plain]), tags[l.plain:]
	for rest := l.numbers; len(rest) > 0; rest = rest[1+rest[0]:] {
		var condition Condition
		for _, length := range rest[1 : 1+rest[0]] {
			condition, tags = append(condition, tags[:length]), tags[length:]
		}
		conditions = append(conditions, condition)
	}
	return plain, conditions
}

// met reports whether an entry with n tags is invalid, given which of them have
// moved. Under a nil layout each tag invalidates by itself.
func (l *layout) met(n int, moved func(i int) bool) bool {
	anyMoved := func(start, end int) bool {
		for i := start; i < end; i++ {
			if moved(i) {
				return true
			}
		}
		return false
	}
	if l == nil {
		return anyMoved(0, n)
	}
	start := l.plain
	for rest := l.numbers; len(rest) > 0; rest = rest[1+rest[0]:] {
		all := true
		for _, length := range rest[1 : 1+rest[0]] {
			all, start = all && anyMoved(start, start+length), start+length
		}
		if all {
			return true
		}
	}
	return anyMoved(0, l.plain)
}

// layoutFormat is the version of a layout in a record. docs/formats.md describes it.
const layoutFormat = 1

func (l *layout) encode() string {
	data := binary.AppendUvarint([]byte{layoutFormat}, uint64(l.plain))
	for _, n := range l.numbers {
		data = binary.AppendUvarint(data, uint64(n))
	}
	return string(data)
}

var errLayout = errors.New("its conditions do not fit its tags")

// decodeLayout reads the layout of so many tags. It returns nil for a later
// format: it is always safe to let each tag invalidate by itself.
func decodeLayout(text string, tags int) (*layout, error) {
	if text == "" || text[0] != layoutFormat {
		return nil, nil
	}
	var numbers []int
	for data := []byte(text[1:]); len(data) > 0; {
		n, size := binary.Uvarint(data)
		if size <= 0 || n > uint64(tags+len(text)) {
			return nil, errLayout
		}
		numbers, data = append(numbers, int(n)), data[size:]
	}
	if len(numbers) == 0 {
		return nil, errLayout
	}
	l := &layout{plain: numbers[0], numbers: numbers[1:]}
	covered := l.plain
	for rest := l.numbers; len(rest) > 0; rest = rest[1+rest[0]:] {
		if rest[0] >= len(rest) {
			return nil, errLayout
		}
		for _, length := range rest[1 : 1+rest[0]] {
			covered += length
		}
	}
	if covered != tags {
		return nil, errLayout
	}
	return l, nil
}
