// Prometheus serves a cached query at / and the cache's metrics at /metrics,
// from the database of DATABASE_URL.
package main

import (
	"database/sql"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/otelcachedpgx"
)

func main() {
	addr := flag.String("addr", "localhost:9464", "where to listen")
	flag.Parse()
	db, err := open(os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}

	http.Handle("GET /metrics", promhttp.Handler())
	http.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		var loadedAt string
		if err := db.QueryRowContext(r.Context(), `/* cache:10s */ SELECT now()::text`).Scan(&loadedAt); err != nil {
			log.Print(err)
			http.Error(w, "the query failed", http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "loaded at", loadedAt)
	})
	log.Printf("see http://%[1]s/ and http://%[1]s/metrics", *addr)
	log.Fatal(http.ListenAndServe(*addr, nil))
}

func open(dsn string) (*sql.DB, error) {
	config, err := cachedpgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	exporter, err := prometheus.New()
	if err != nil {
		return nil, err
	}
	connector, err := otelcachedpgx.NewConnector(config, otelcachedpgx.Options{
		MeterProvider: metric.NewMeterProvider(metric.WithReader(exporter)),
	})
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}
