package cache

import "slices"

// set holds distinct strings in the order in which they were added. The zero value
// is empty. Most sets are small, and need no map.
type set struct {
	list   []string
	places map[string]int // nil while list is short
}

const maxUnindexed = 16

// place returns where item is in s.list, or -1.
func (s *set) place(item string) int {
	if s.places == nil {
		return slices.Index(s.list, item)
	} else if i, ok := s.places[item]; ok {
		return i
	}
	return -1
}

func (s *set) has(item string) bool { return s.place(item) >= 0 }

func (s *set) add(items ...string) {
	s.list = slices.Grow(s.list, len(items))
	for _, item := range items {
		if s.has(item) {
			continue
		}
		if s.list = append(s.list, item); s.places == nil && len(s.list) > maxUnindexed {
			s.places = make(map[string]int, cap(s.list))
		}
		for i := len(s.places); s.places != nil && i < len(s.list); i++ {
			s.places[s.list[i]] = i
		}
	}
}
