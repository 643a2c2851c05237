package integration

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx"
)

func TestCopyFromThroughRaw(t *testing.T) {
	w := newWorld(t, itemsSchema)
	h := w.open("")
	conn, raw := h.conn()
	onPgx := func(use func(*pgx.Conn) error) {
		check(t, raw.Raw(func(c any) error { return use(must(c.(*cachedpgx.Conn).Conn(t.Context()))(t)) }))
	}
	copyRow := func(id int, name string) {
		onPgx(func(c *pgx.Conn) error {
			_, err := c.CopyFrom(t.Context(), pgx.Identifier{"items"}, []string{"id", "name"}, pgx.CopyFromRows([][]any{{id, name}}))
			return err
		})
	}
	h.warm(readNames)
	copyRow(3, "rice")
	h.read(readNames).miss("tea milk rice")

	tx := must(raw.BeginTx(t.Context(), nil))(t)
	copyRow(4, "salt")
	h.read(readNames).hit("tea milk rice")
	check(t, tx.Commit())
	h.read(readNames).miss("tea milk rice salt")

	onPgx(func(c *pgx.Conn) error {
		return c.PgConn().Exec(t.Context(), "DELETE FROM items WHERE id > 2; SET timezone = 'Asia/Tokyo'").Close()
	})
	h.read(readNames).miss("tea milk")
	const moment = "/* cache:1h */ SELECT to_timestamp(0)::text"
	h.read(moment).miss("1970-01-01 00:00:00+00")
	conn.read(moment).miss("1970-01-01 09:00:00+09")

	h.warm(readItem, 1)
	onPgx(func(c *pgx.Conn) error {
		_, err := c.Exec(t.Context(), `DO $$ BEGIN
			UPDATE items SET name = 'chai'; COMMIT; PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(60); END $$`)
		equal(t, "the error", sqlState(err), "57P01")
		return nil
	})
	h.read(readItem, 1).is("chai")
}

func TestTimeoutOfAListenerIsNoWrite(t *testing.T) {
	h := newWorld(t, "").open("")
	_, conn := h.conn()
	check(t, conn.Raw(func(c any) error {
		listener := must(c.(*cachedpgx.Conn).Conn(t.Context()))(t)
		must(listener.Exec(t.Context(), "LISTEN jobs"))(t)
		before := h.cache.Stats().Invalidations
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, err := listener.WaitForNotification(ctx)
		equal(t, "a timeout", pgconn.Timeout(err), true)
		equal(t, "invalidations", h.cache.Stats().Invalidations, before)
		return nil
	}))
}
