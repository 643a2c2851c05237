package otelcachedpgx_test

import (
	"database/sql"
	"log"
	"os"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/otelcachedpgx"
)

func ExampleNewConnector() {
	config, err := cachedpgx.ParseConfig(os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	connector, err := otelcachedpgx.NewConnector(config, otelcachedpgx.Options{})
	if err != nil {
		log.Fatal(err)
	}
	db := sql.OpenDB(connector)
	defer db.Close()
}
