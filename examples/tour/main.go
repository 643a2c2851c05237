// Tour shows a miss, a hit, a write that is seen at once and, with -outage, a
// read that outlives its database. It works in a schema of its own, which it
// drops again, in the database of DATABASE_URL.
package main

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/cachedpgx/cachedpgx"
)

const (
	setUp = `
		CREATE SCHEMA cachedpgx_tour;
		CREATE TABLE cachedpgx_tour.products (id int PRIMARY KEY, name text);
		INSERT INTO cachedpgx_tour.products VALUES (1, 'green tea')`
	tearDown = `DROP SCHEMA cachedpgx_tour CASCADE`
	read     = `/* cache:1s failsafe */ SELECT name FROM cachedpgx_tour.products WHERE id = $1`
	write    = `UPDATE cachedpgx_tour.products SET name = $2 WHERE id = $1`
)

func main() {
	outage := flag.Bool("outage", false, "pause for PostgreSQL to be stopped, and read on")
	flag.Parse()
	if err := tour(context.Background(), *outage); err != nil {
		log.Fatal(err)
	}
}

func tour(ctx context.Context, outage bool) (err error) {
	db, err := sql.Open("cachedpgx", os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	if _, err := db.ExecContext(ctx, setUp); err != nil {
		return err
	}
	defer func() {
		_, dropErr := db.ExecContext(ctx, tearDown)
		err = errors.Join(err, dropErr)
	}()

	fmt.Println(read)
	if err := errors.Join(show(ctx, db, "first read"), show(ctx, db, "again"), show(ctx, db, "and again")); err != nil {
		return err
	}
	fmt.Println("\n" + write)
	if _, err := db.ExecContext(ctx, write, 1, "black tea"); err != nil {
		return err
	}
	if err := errors.Join(show(ctx, db, "after the write"), show(ctx, db, "again")); err != nil || !outage {
		return err
	}

	ask("Stop PostgreSQL, then press Enter.")
	time.Sleep(time.Second) // for the result to expire
	err = errors.Join(show(ctx, db, "without a database"), show(ctx, db, "again"))
	ask("Start PostgreSQL, then press Enter.")
	return err
}

func show(ctx context.Context, db *sql.DB, step string) error {
	ctx, status := cachedpgx.WithStatus(ctx)
	var name string
	start := time.Now()
	if err := db.QueryRowContext(ctx, read, 1).Scan(&name); err != nil {
		return err
	}
	took := time.Since(start)
	fmt.Printf("  %-20s %q %10.1f µs  %v\n", step, name, float64(took)/float64(time.Microsecond), status())
	return nil
}

func ask(request string) {
	fmt.Println("\n" + request)
	bufio.NewScanner(os.Stdin).Scan()
}
