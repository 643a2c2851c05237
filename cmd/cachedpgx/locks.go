package main

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/pool"
)

// execPolitely steps back from a table that is in use, and tries again. While it
// waits for a lock, writers queue behind it, and could deadlock with it.
func execPolitely(ctx context.Context, conn *pgconn.PgConn, sql string) error {
	const lockNotAvailable, deadlock = "55P03", "40P01"
	for first := ""; ; first = displaceAutovacuum {
		err := conn.Exec(ctx, first+"SELECT pg_catalog.set_config('lock_timeout', '200ms', true);\n"+sql).Close()
		if err != nil && first != "" && ctx.Err() != nil {
			return fmt.Errorf("a long transaction holds one of the tables: %w", ctx.Err())
		} else if code := pool.SQLState(err); code != lockNotAvailable && code != deadlock {
			return err
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}

// displaceAutovacuum takes the locks that autovacuum holds, which stop no writer.
// It gives way only to one who has waited for deadlock_timeout.
const displaceAutovacuum = `DO $$ DECLARE id regclass; BEGIN
PERFORM pg_catalog.set_config('lock_timeout', (2 * setting::int)::text, true) FROM pg_catalog.pg_settings WHERE name = 'deadlock_timeout';
FOR id IN SELECT c.oid FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid = l.relation
          WHERE l.database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())
            AND l.mode = 'ShareUpdateExclusiveLock' AND c.relkind = 'r' AND c.oid >= 16384 AND pg_catalog.pg_has_role(c.relowner, 'USAGE')
LOOP
  BEGIN
    EXECUTE pg_catalog.format('LOCK TABLE ONLY %s IN SHARE UPDATE EXCLUSIVE MODE', id);
  EXCEPTION WHEN lock_not_available THEN
    NULL; -- it is no autovacuum, and may not be in the way
  END;
END LOOP;
END $$;
`
