package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"time"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"
	"github.com/jmoiron/sqlx"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/hints"
	"github.com/cachedpgx/cachedpgx/integration/internal/entmodel"
	entproduct "github.com/cachedpgx/cachedpgx/integration/internal/entmodel/product"
	"github.com/cachedpgx/cachedpgx/integration/internal/sqlcmodel"
)

type product struct {
	ID    int64 `bun:",pk,autoincrement"`
	Name  string
	Price int64
}

// shop is a table of products, as one library works with it.
type shop struct {
	create   func(ctx context.Context, name string, price int64) error
	get      func(ctx context.Context, id int64) (product, error)
	getMany  func(ctx context.Context, ids ...int64) ([]product, error)
	list     func(ctx context.Context, minPrice int64) ([]product, error)
	setPrice func(ctx context.Context, id, price int64) error // in a transaction
	remove   func(ctx context.Context, id int64) error
	// getHinted is get with a hint in its SQL, for libraries that let SQL be written.
	getHinted func(ctx context.Context, id int64) (product, error)
}

var libraries = map[string]func(t *testing.T, db *sql.DB) shop{
	"gorm": gormShop, "sqlx": sqlxShop, "ent": entShop, "bun": bunShop, "sqlc": sqlcShop,
}

func gormShop(t *testing.T, db *sql.DB) shop {
	g := must(gorm.Open(postgres.New(postgres.Config{Conn: db}), &gorm.Config{Logger: logger.Discard}))(t)
	for range 2 { // the second time it compares with what is there
		check(t, g.AutoMigrate(&product{}))
	}
	return shop{
		create: func(ctx context.Context, name string, price int64) error {
			return g.WithContext(ctx).Create(&product{Name: name, Price: price}).Error
		},
		get: func(ctx context.Context, id int64) (p product, err error) {
			return p, g.WithContext(ctx).First(&p, id).Error
		},
		getMany: func(ctx context.Context, ids ...int64) (all []product, err error) {
			return all, g.WithContext(ctx).Order("id").Find(&all, ids).Error
		},
		list: func(ctx context.Context, minPrice int64) (all []product, err error) {
			return all, g.WithContext(ctx).Where("price >= ?", minPrice).Order("id").Find(&all).Error
		},
		setPrice: func(ctx context.Context, id, price int64) error {
			return g.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
				var p product
				if err := tx.First(&p, id).Error; err != nil {
					return err
				}
				p.Price = price
				return tx.Save(&p).Error
			})
		},
		remove: func(ctx context.Context, id int64) error { return g.WithContext(ctx).Delete(&product{}, id).Error },
		getHinted: func(ctx context.Context, id int64) (p product, err error) {
			return p, g.WithContext(ctx).Raw("/* cache:1h */ SELECT * FROM products WHERE id = ?", id).Scan(&p).Error
		},
	}
}

func sqlxShop(t *testing.T, db *sql.DB) shop {
	x := sqlx.NewDb(db, "pgx")
	must(x.Exec(sqlcmodel.Schema))(t)
	return shop{
		create: func(ctx context.Context, name string, price int64) error {
			_, err := x.NamedExecContext(ctx, "INSERT INTO products (name, price) VALUES (:name, :price)", product{Name: name, Price: price})
			return err
		},
		get: func(ctx context.Context, id int64) (p product, err error) {
			return p, x.GetContext(ctx, &p, "SELECT * FROM products WHERE id = $1", id)
		},
		getMany: func(ctx context.Context, ids ...int64) (all []product, err error) {
			query, args, err := sqlx.In("SELECT * FROM products WHERE id IN (?) ORDER BY id", ids)
			return all, errors.Join(err, x.SelectContext(ctx, &all, x.Rebind(query), args...))
		},
		list: func(ctx context.Context, minPrice int64) (all []product, err error) {
			return all, x.SelectContext(ctx, &all, "SELECT * FROM products WHERE price >= $1 ORDER BY id", minPrice)
		},
		setPrice: func(ctx context.Context, id, price int64) error {
			tx := x.MustBeginTx(ctx, nil)
			tx.MustExecContext(ctx, "UPDATE products SET price = $2 WHERE id = $1", id, price)
			return tx.Commit()
		},
		remove: func(ctx context.Context, id int64) error {
			_, err := x.ExecContext(ctx, "DELETE FROM products WHERE id = $1", id)
			return err
		},
		getHinted: func(ctx context.Context, id int64) (p product, err error) {
			stmt := own(x.PrepareNamedContext(ctx, "SELECT /* cache=1h */ * FROM products WHERE id = :id"))(t)
			return p, stmt.GetContext(ctx, &p, product{ID: id})
		},
	}
}

func entShop(t *testing.T, db *sql.DB) shop {
	client := entmodel.NewClient(entmodel.Driver(entsql.OpenDB(dialect.Postgres, db)))
	for range 2 {
		check(t, client.Schema.Create(t.Context()))
	}
	convert := func(found []*entmodel.Product, err error) (all []product, _ error) {
		for _, p := range found {
			all = append(all, product{int64(p.ID), p.Name, int64(p.Price)})
		}
		return all, err
	}
	return shop{
		create: func(ctx context.Context, name string, price int64) error {
			return client.Product.Create().SetName(name).SetPrice(int(price)).Exec(ctx)
		},
		get: func(ctx context.Context, id int64) (product, error) {
			p, err := client.Product.Get(ctx, int(id))
			if err != nil {
				return product{}, err
			}
			return product{id, p.Name, int64(p.Price)}, nil
		},
		getMany: func(ctx context.Context, ids ...int64) ([]product, error) {
			return convert(client.Product.Query().Where(entproduct.IDIn(int(ids[0]), int(ids[1]))).Order(entproduct.ByID()).All(ctx))
		},
		list: func(ctx context.Context, minPrice int64) ([]product, error) {
			return convert(client.Product.Query().Where(entproduct.PriceGTE(int(minPrice))).Order(entproduct.ByID()).All(ctx))
		},
		setPrice: func(ctx context.Context, id, price int64) error {
			return client.Product.UpdateOneID(int(id)).SetPrice(int(price)).Exec(ctx)
		},
		remove: func(ctx context.Context, id int64) error { return client.Product.DeleteOneID(int(id)).Exec(ctx) },
	}
}

func bunShop(t *testing.T, db *sql.DB) shop {
	b := bun.NewDB(db, pgdialect.New())
	must(b.NewCreateTable().Model((*product)(nil)).Exec(t.Context()))(t)
	done := func(_ sql.Result, err error) error { return err }
	return shop{
		create: func(ctx context.Context, name string, price int64) error {
			return done(b.NewInsert().Model(&product{Name: name, Price: price}).Exec(ctx))
		},
		get: func(ctx context.Context, id int64) (product, error) {
			p := product{ID: id}
			return p, b.NewSelect().Model(&p).WherePK().Scan(ctx)
		},
		getMany: func(ctx context.Context, ids ...int64) (all []product, err error) {
			return all, b.NewSelect().Model(&all).Where("id IN (?)", bun.List(ids)).Order("id").Scan(ctx)
		},
		list: func(ctx context.Context, minPrice int64) (all []product, err error) {
			return all, b.NewSelect().Model(&all).Where("price >= ?", minPrice).Order("id").Scan(ctx)
		},
		setPrice: func(ctx context.Context, id, price int64) error {
			return b.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) error {
				return done(tx.NewUpdate().Model(&product{ID: id, Price: price}).Column("price").WherePK().Exec(ctx))
			})
		},
		remove: func(ctx context.Context, id int64) error {
			return done(b.NewDelete().Model(&product{ID: id}).WherePK().Exec(ctx))
		},
		getHinted: func(ctx context.Context, id int64) (product, error) {
			p := product{ID: id}
			return p, b.NewSelect().Comment("cache:1h").Model(&p).WherePK().Scan(ctx)
		},
	}
}

func sqlcShop(t *testing.T, db *sql.DB) shop {
	must(db.Exec(sqlcmodel.Schema))(t)
	q := sqlcmodel.New(db)
	one := func(p sqlcmodel.Product, err error) (product, error) { return product(p), err }
	many := func(found []sqlcmodel.Product, err error) (all []product, _ error) {
		for _, p := range found {
			all = append(all, product(p))
		}
		return all, err
	}
	return shop{
		create: func(ctx context.Context, name string, price int64) error {
			_, err := q.CreateProduct(ctx, sqlcmodel.CreateProductParams{Name: name, Price: price})
			return err
		},
		get:       func(ctx context.Context, id int64) (product, error) { return one(q.GetProduct(ctx, id)) },
		getHinted: func(ctx context.Context, id int64) (product, error) { return one(q.GetProductCached(ctx, id)) },
		getMany:   func(ctx context.Context, ids ...int64) ([]product, error) { return many(q.GetProducts(ctx, ids)) },
		list: func(ctx context.Context, minPrice int64) ([]product, error) {
			return many(q.ListProducts(ctx, minPrice))
		},
		setPrice: func(ctx context.Context, id, price int64) error {
			tx := must(db.BeginTx(ctx, nil))(t)
			return errors.Join(q.WithTx(tx).SetPrice(ctx, sqlcmodel.SetPriceParams{ID: id, Price: price}), tx.Commit())
		},
		remove: q.DeleteProduct,
	}
}

func TestLibrariesHitAndInvalidateByRow(t *testing.T) {
	for name, open := range libraries {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "")
			s, ctx := open(t, w.open("").db), t.Context()
			cached := cachedpgx.WithOptions(ctx, hints.Options{TTL: time.Hour})
			reads := map[string]func() (any, error){
				"get":      func() (any, error) { return s.get(cached, 1) },
				"get many": func() (any, error) { return s.getMany(cached, 1, 2) },
			}
			if s.getHinted != nil {
				reads["hinted"] = func() (any, error) { return s.getHinted(ctx, 1) }
			}
			for _, name := range []string{"tea", "milk", "rice"} {
				check(t, s.create(ctx, name, 1))
			}
			price := int64(1)
			for how, read := range reads {
				first := fmt.Sprint(read())
				check(t, errors.Join(s.setPrice(ctx, 3, 9), s.create(ctx, "salt", 1), s.remove(ctx, 3+price)))
				trips := w.wire.RoundTrips()
				equal(t, how+" after writes to other rows", fmt.Sprint(read()), first)
				equal(t, how+": round trips", w.wire.RoundTrips(), trips)

				price++
				check(t, s.setPrice(ctx, 1, price))
				contains(t, fmt.Sprint(read()), fmt.Sprintf("{1 tea %d}", price))
			}
		})
	}
}

func TestLibrariesGiveTheSameUnderModeAll(t *testing.T) {
	story := func(t *testing.T, s shop) (told []string) {
		ctx := t.Context()
		for _, write := range []func() error{
			func() error { return nil },
			func() error { return s.create(ctx, "tea", 4) },
			func() error { return s.create(ctx, `it's "milk" \ /* cache:x */`, 1) },
			func() error { return s.setPrice(ctx, 2, 5) },
			func() error { return s.setPrice(ctx, 7, 5) },
			func() error { return s.remove(ctx, 1) },
		} {
			told = append(told, fmt.Sprint(write()))
			for range 2 {
				told = append(told, fmt.Sprint(s.get(ctx, 1)), fmt.Sprint(s.get(ctx, 2)), fmt.Sprint(s.getMany(ctx, 1, 2)), fmt.Sprint(s.list(ctx, 3)))
			}
		}
		return told
	}
	for name, open := range libraries {
		t.Run(name, func(t *testing.T) {
			h := newWorld(t, "").open("cache_mode=all&cache_ttl=1h")
			want := story(t, open(t, newWorld(t, "").plain))
			contains(t, fmt.Sprint(want), "[{1 tea 4} {2 it's")
			equal(t, "the story", fmt.Sprintf("%q", story(t, open(t, h.db))), fmt.Sprintf("%q", want))
			equal(t, "every second read is a hit", h.cache.Stats().L1Hits >= 24, true)
		})
	}
}
