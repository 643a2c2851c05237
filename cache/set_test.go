package cache

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

func TestSetKeepsPlacesAsItGrows(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var s set
	var want []string
	for range 200 {
		item := strconv.Itoa(random.IntN(4 * maxUnindexed))
		if got := s.place(item); got != slices.Index(want, item) {
			t.Fatalf("%s is at %d of %v", item, got, want)
		}
		if s.add(item, item); !slices.Contains(want, item) {
			want = append(want, item)
		}
	}
	if !slices.Equal(s.list, want) {
		t.Errorf("got %v; want %v", s.list, want)
	}
}
