package catalog

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/session"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// objects is the part of the catalog that has been read. An object that was
// asked for and no longer exists is nil.
type objects struct {
	names     map[lookup][]oid
	relations map[oid]*relation
	functions map[oid]*function
	methods   map[string]bool // the names of all functions of a row; nil until they are read
}

func newObjects() objects {
	return objects{names: map[lookup][]oid{}, relations: map[oid]*relation{}, functions: map[oid]*function{}}
}

func (o *objects) add(more *objects) {
	maps.Copy(o.names, more.names)
	maps.Copy(o.relations, more.relations)
	maps.Copy(o.functions, more.functions)
	if more.methods != nil {
		o.methods = more.methods
	}
}

// lookup is a name in need of its meaning.
type lookup struct {
	statement.Name
	callable bool
	path     session.Path
}

// wanted holds the keys of what must be read before a walk can finish.
type wanted struct{ objects }

func (w *wanted) none() bool {
	return len(w.names)+len(w.relations)+len(w.functions) == 0 && w.methods == nil
}

// methodsIn returns the fields that may be calls: t.f can stand for f(t). All
// such names are read along with the first table, so that a column that is new
// to the memo costs no round trip.
func (w *walker) methodsIn(refs *statement.Refs) (calls []statement.Name) {
	if w.known.methods == nil && len(refs.Reads)+len(refs.Writes)+len(refs.Fields) > 0 {
		w.want.methods = map[string]bool{}
	}
	for _, field := range refs.Fields {
		if w.known.methods[field] {
			calls = append(calls, statement.Name{Name: field})
		}
	}
	return calls
}

func (w *walker) lookUp(name statement.Name, callable bool, path session.Path) []oid {
	if name.Schema != "" {
		path = session.Path{}
	}
	key := lookup{name, callable, path}
	found, ok := w.known.names[key]
	if !ok {
		w.want.names[key] = nil
	}
	return found
}

func (w *walker) relation(id oid) *relation { return find(w, w.known.relations, w.want.relations, id) }

func (w *walker) function(id oid) *function { return find(w, w.known.functions, w.want.functions, id) }

func find[T relation | function](w *walker, known, want map[oid]*T, id oid) *T {
	object, ok := known[id]
	if !ok {
		want[id] = nil
	} else if object == nil {
		w.plan.Flags |= statement.Effects | statement.WritesAnything // dropped while we looked
	}
	return object
}

// firstPatience is how long a read may take before it is tried again, for twice
// as long, on another connection. Every load may be waiting behind it, and its
// connection may have gone silent while it was idle.
const firstPatience = 5 * time.Second

// fetch fills in what is wanted, and returns about how many bytes that takes.
func fetch(ctx context.Context, p *pool.Pool, want *wanted) (size int, err error) {
	byPath := map[session.Path][]lookup{}
	for key := range want.names {
		byPath[key.path] = append(byPath[key.path], key)
	}
	patience := firstPatience
	err = p.Use(ctx, func(conn *pgx.Conn) error {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		q := querier{ctx: ctx, conn: conn.PgConn()}
		for path, keys := range byPath {
			q.names(path, keys, want.names)
		}
		q.relations(want.relations)
		q.functions(want.functions)
		q.methods(want.methods)
		if size = q.size; q.err != nil && ctx.Err() != nil {
			patience *= 2
			return pool.ErrSpoiled
		}
		return q.err
	})
	return size, err
}

// querier does nothing more after its first error.
type querier struct {
	ctx  context.Context
	conn *pgconn.PgConn
	size int
	err  error
}

// What is kept of a row is about its JSON without parse trees and sources,
// which is rarely more than this.
const typicalRow = 1024

func query[In, Out any](q *querier, sql string, settings []session.Setting, in []In, each func(int, Out)) {
	if q.err != nil || len(in) == 0 {
		return
	}
	var param []byte
	if param, q.err = json.Marshal(in); q.err != nil {
		return
	}
	// One batch is one transaction, which is as long as the settings last.
	// Compiling the query would take far longer than running it.
	var batch pgconn.Batch
	pool.SetLocal(&batch, append([]session.Setting{{Name: "jit", Value: "off"}}, settings...))
	batch.ExecParams(sql, [][]byte{param}, nil, nil, nil)
	var results []*pgconn.Result
	if results, q.err = q.conn.ExecBatch(q.ctx, &batch).ReadAll(); q.err != nil {
		return
	}
	for i, row := range results[len(results)-1].Rows {
		var out Out
		if err := json.Unmarshal(row[0], &out); err != nil {
			q.err = fmt.Errorf("reading the catalog: %w", err)
			return
		}
		q.size += 128 + min(len(row[0]), typicalRow)
		each(i, out)
	}
}

func (q *querier) names(path session.Path, keys []lookup, into map[lookup][]oid) {
	type request struct {
		Schema, Name       string
		Callable, Anywhere bool
	}
	requests := make([]request, len(keys))
	for i, key := range keys {
		requests[i] = request{key.Schema, key.Name.Name, key.callable, path.Unknown}
	}
	query(q, namesQuery, path.Settings(), requests, func(i int, found []oid) { into[keys[i]] = found })
}

func (q *querier) relations(into map[oid]*relation) {
	query(q, relationsQuery, nil, slices.Collect(maps.Keys(into)), func(_ int, r *relation) { into[r.OID] = r })
}

func (q *querier) methods(into map[string]bool) {
	if into != nil {
		query(q, methodsQuery, nil, []string{"c", "d", "p"}, func(_ int, name string) { into[name] = true })
	}
}

func (q *querier) functions(into map[oid]*function) {
	query(q, functionsQuery, nil, slices.Collect(maps.Keys(into)), func(_ int, f *function) {
		if f.Atomic == nil && (f.Language == "sql" || f.Language == "plpgsql") {
			f.body = statement.ParseBody(f.Source, f.Language == "plpgsql")
			q.size += len(f.Source)
		}
		into[f.OID] = f
	})
}
