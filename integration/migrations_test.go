package integration

import (
	"database/sql"
	"testing"
	"testing/fstest"

	"github.com/golang-migrate/migrate/v4"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
)

var migrations = [][2]string{
	{"CREATE TABLE items (id int PRIMARY KEY, name text); INSERT INTO items VALUES (1, 'tea');", "DROP TABLE items;"},
	{"ALTER TABLE items ADD price int DEFAULT 4;", "ALTER TABLE items DROP price;"},
	{"DO $$ BEGIN UPDATE items SET price = 5; END $$;", "UPDATE items SET price = 4;"},
}

// migrator takes one step up or down, and returns the version after it.
type migrator func(up bool) int

func gooseMigrator(t *testing.T, db *sql.DB) migrator {
	files := fstest.MapFS{}
	for i, m := range migrations {
		files[string(rune('1'+i))+"_step.sql"] = &fstest.MapFile{Data: []byte(
			"-- +goose Up\n-- +goose StatementBegin\n" + m[0] + "\n-- +goose StatementEnd\n-- +goose Down\n" + m[1] + "\n")}
	}
	provider := must(goose.NewProvider(goose.DialectPostgres, db, files, goose.WithSessionLocker(must(lock.NewPostgresSessionLocker())(t))))(t)
	return func(up bool) int {
		if up {
			must(provider.UpByOne(t.Context()))(t)
		} else {
			must(provider.Down(t.Context()))(t)
		}
		return int(must(provider.GetDBVersion(t.Context()))(t))
	}
}

func migrateMigrator(t *testing.T, db *sql.DB) migrator {
	files := fstest.MapFS{}
	for i, m := range migrations {
		files[string(rune('1'+i))+"_step.up.sql"] = &fstest.MapFile{Data: []byte(m[0])}
		files[string(rune('1'+i))+"_step.down.sql"] = &fstest.MapFile{Data: []byte(m[1])}
	}
	target := own(migratepgx.WithInstance(db, &migratepgx.Config{}))(t)
	m := must(migrate.NewWithInstance("files", must(iofs.New(files, "."))(t), "pgx", target))(t)
	return func(up bool) int {
		check(t, m.Steps(map[bool]int{true: 1, false: -1}[up]))
		version, _, err := m.Version()
		check(t, err)
		return int(version)
	}
}

func TestMigrationTools(t *testing.T) {
	for name, open := range map[string]func(*testing.T, *sql.DB) migrator{"goose": gooseMigrator, "golang-migrate": migrateMigrator} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "")
			h := w.open("cache_mode=all&cache_ttl=1h")
			step := open(t, h.db)
			for _, c := range []struct {
				up      bool
				version int
				want    string
			}{{true, 1, "1,tea"}, {true, 2, "1,tea,4"}, {true, 3, "1,tea,5"}, {false, 2, "1,tea,4"}, {false, 1, "1,tea"}} {
				equal(t, "the version", step(c.up), c.version)
				h.read("SELECT * FROM items").miss(c.want)
				h.read("SELECT * FROM items").hit(c.want)
			}
			equal(t, "locks were taken", w.wire.Executions("advisory_") >= 10, true)
			w.oracle().read("SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database WHERE locktype = 'advisory' AND datname = current_database()").is("0")
		})
	}
}
