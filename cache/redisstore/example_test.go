package redisstore_test

import (
	"context"
	"fmt"
	"log"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/cache/redisstore"
)

func Example() {
	store, err := redisstore.New(redisstore.Config{URL: "redis://localhost:6379", Name: "prices"})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	prices, err := cache.New(cache.Config[int]{L2: cache.L2Config{Store: store, Backplane: store}})
	if err != nil {
		log.Fatal(err)
	}
	defer prices.Close()

	price, info, err := prices.GetOrLoad(context.Background(), "tea", func(context.Context, *cache.Load[int]) (int, error) {
		return 4, nil
	}, nil)
	fmt.Println(price, info.Source, err)
}
