package cachedpgx

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/hints"
	"github.com/cachedpgx/cachedpgx/internal/statement"
	"github.com/cachedpgx/cachedpgx/internal/tags"
	"github.com/cachedpgx/cachedpgx/keying"
)

// query is what the text of a statement says. It is worked out once and shared.
type query struct {
	*statement.Statement
	sql     string
	hint    *hints.Options // nil if it has none
	hintErr error
	policy  *policy // for calls with no options on their context

	once   sync.Once // most statements are never cached and need neither of these
	digest keying.Digest
	stats  *statementStats
}

// identify sets q's digest and stats.
func (c *Connector) identify(q *query) {
	q.once.Do(func() {
		q.digest = keying.Sum(string(c.scope[:]), keying.Normalize(q.sql))
		q.stats = c.stats.forStatement(statement.Mask(q.sql))
	})
}

// queryMemo remembers the most used statements.
type queryMemo struct {
	bySQL *otter.Cache[string, *query]
	limit int
}

// weight estimates the memory of a query: its text and what refers into it.
func weight(sql string) int { return 1024 + 8*len(sql) }

func newQueryMemo(cacheMemory int64) (*queryMemo, error) {
	limit := min(max(cacheMemory/16, 256<<10), 64<<20)
	queries, err := otter.New(&otter.Options[string, *query]{
		MaximumWeight: uint64(limit),
		Weigher:       func(sql string, _ *query) uint32 { return uint32(weight(sql)) },
		Executor:      func(maintain func()) { maintain() }, // a hit starts no goroutine
	})
	return &queryMemo{bySQL: queries, limit: int(limit)}, err
}

func (c *Conn) lookUp(sql string) *query {
	recent := &c.recent[len(sql)%len(c.recent)]
	if q := *recent; q != nil && q.sql == sql {
		return q
	}
	q, known := c.connector.queries.bySQL.GetIfPresent(sql)
	if !known {
		return c.connector.parse(sql)
	}
	if len(sql) <= maxRecent {
		*recent = q
	}
	return q
}

// maxRecent bounds the statements that a connection holds on to.
const maxRecent = 4 << 10

func (c *Connector) parse(sql string) *query {
	memo := c.queries
	keep := weight(sql) <= memo.limit/8
	if keep {
		sql = strings.Clone(sql) // it may be part of something much larger
	}
	q := &query{Statement: statement.Parse(sql), sql: sql}
	if hint, err := hints.Parse(sql); err != nil {
		q.hintErr = fmt.Errorf("cachedpgx: %w", err)
	} else if !hint.IsZero() {
		q.hint = &hint
	}
	q.policy = c.policyFor(q, nil)
	if keep {
		memo.bySQL.Set(sql, q)
	}
	return q
}

// policy is how a call is treated, given its hint, its context and the DSN.
type policy struct {
	bypass   Reason
	explicit bool // a hint or the context asks for the cache, not just the mode
	track    bool
	tx       bool
	core     cache.Options

	// The user's tags, except for the hint's, which may name arguments.
	tags, invalidate []string
}

func (c *Connector) policyFor(q *query, fromContext *hints.Options) *policy {
	if q.hint == nil && fromContext == nil {
		if q.Query {
			return c.plainRead
		}
		return c.plainOther
	}
	var own hints.Options
	if q.hint != nil {
		own = *q.hint
	}
	asked := own
	own.Tags, own.Invalidate = nil, nil
	if fromContext != nil {
		asked, own = fromContext.Over(asked), fromContext.Over(own)
	}
	return c.newPolicy(q.Query, asked, own.Over(c.config.Defaults))
}

// newPolicy decides by what the call itself asks, and by all options in force.
func (c *Connector) newPolicy(isQuery bool, asked, o hints.Options) *policy {
	p := &policy{
		explicit: asked.TTL != 0 && !isOff(asked.TTL), track: o.Track != hints.Off, tx: o.Tx == hints.On,
		core: o.Core(), tags: tags.User(o.Tags), invalidate: o.Invalidate,
	}
	if c.private {
		p.core.L2 = cache.Skip
	}
	switch {
	case !isQuery || len(asked.Invalidate) > 0 && !p.explicit:
		p.bypass = BypassNotARead
	case c.config.Mode == ModeOff || isOff(o.TTL):
		p.bypass = BypassOff
	case c.config.Mode == ModeHinted && !p.explicit:
		p.bypass = BypassNoHint
	}
	return p
}

// isOff also holds for a lifetime that has run out, as time.Until may give.
func isOff(ttl time.Duration) bool { return ttl < 0 && ttl != hints.On }
