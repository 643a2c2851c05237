package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/cachedpgx/cachedpgx/cache"
)

func Example() {
	prices, err := cache.New(cache.Config[int]{
		Defaults: cache.Options{TTL: 5 * time.Minute, FailSafe: 2 * time.Hour, Tags: []string{"prices"}},
		Logger:   slog.New(slog.DiscardHandler),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer prices.Close()

	ctx := context.Background()
	var outage error
	show := func() {
		price, info, err := prices.GetOrLoad(ctx, "tea", func(context.Context, *cache.Load[int]) (int, error) {
			return 4, outage
		}, nil)
		fmt.Println(price, info.Source, info.Stale, err)
	}
	show()
	show()

	outage = errors.New("the price service is down")
	fmt.Println(prices.Invalidate(ctx, []string{"prices"}, nil))
	show()
	// Output:
	// 4 loader false <nil>
	// 4 L1 false <nil>
	// <nil>
	// 4 L1 true <nil>
}

// A loader can shape its entry once it has seen the value, and can keep the
// previous one.
func ExampleLoad() {
	pages, err := cache.New(cache.Config[string]{})
	if err != nil {
		log.Fatal(err)
	}
	defer pages.Close()

	fetch := func(_ context.Context, load *cache.Load[string]) (string, error) {
		if load.Validator == "etag-1" {
			fmt.Println("not modified")
			return "", cache.ErrNotModified
		}
		load.Validator, load.Options.TTL = "etag-1", time.Hour
		return "<h1>Tea</h1>", nil
	}
	refresh := pages.Defaults()
	refresh.Refresh = true
	for range 2 {
		page, _, err := pages.GetOrLoad(context.Background(), "/tea", fetch, refresh)
		fmt.Println(page, err)
	}
	// Output:
	// <h1>Tea</h1> <nil>
	// not modified
	// <h1>Tea</h1> <nil>
}
