package cachedpgx_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/hints"
)

func Example() {
	db, err := sql.Open("cachedpgx", os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	ctx, status := cachedpgx.WithStatus(context.Background())
	for range 2 {
		var name string
		err := db.QueryRowContext(ctx, `/* cache:5m failsafe */ SELECT name FROM products WHERE id = $1`, 1).Scan(&name)
		fmt.Println(name, status(), err)
	}
}

func ExampleWithOptions() {
	db, err := sql.Open("cachedpgx", os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	ctx := cachedpgx.WithOptions(context.Background(), hints.Options{TTL: time.Minute, FailSafe: hints.On, Soft: 100 * time.Millisecond})
	var count int
	err = db.QueryRowContext(ctx, `SELECT count(*) FROM products`).Scan(&count)
	fmt.Println(count, err)
}

func ExampleParseConfig() {
	config, err := cachedpgx.ParseConfig("postgres://app@db/shop?cache_mode=all&cache_ttl=1m&cache_failsafe=2h")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(config.Mode, config.Defaults)

	_, err = cachedpgx.ParseConfig("postgres://app@db/shop?cache_memroy=1GB")
	fmt.Println(err)
	// Output:
	// all cache:1m failsafe:2h
	// cachedpgx: bad DSN: unknown parameter "cache_memroy" (did you mean "cache_memory"?)
}

func ExampleCacheOf() {
	db, err := sql.Open("cachedpgx", os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	c, err := cachedpgx.CacheOf(db)
	if err != nil {
		log.Fatal(err)
	}
	// Another program has imported prices.
	fmt.Println(c.InvalidateTables(context.Background(), "prices"), c.Stats().Invalidations)
}

func ExampleConn_Conn() {
	db, err := sql.Open("cachedpgx", os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	ctx := context.Background()
	conn, err := db.Conn(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	fmt.Println(conn.Raw(func(driverConn any) error {
		pgxConn, err := driverConn.(*cachedpgx.Conn).Conn(ctx)
		if err != nil {
			return err
		}
		_, err = pgxConn.CopyFrom(ctx, pgx.Identifier{"products"}, []string{"name"}, pgx.CopyFromRows([][]any{{"tea"}}))
		return err
	}))
}
