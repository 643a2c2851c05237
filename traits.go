package cachedpgx

import (
	"database/sql/driver"
	"slices"

	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// traits say what a result depends on. They are stored with it, in Redis too,
// so that a hit needs no catalog.
type traits uint32

const (
	byKey           traits = 1 << iota // on rows, not on their whole table
	unstable                           // on the clock, on chance or on system catalogs
	onSettings                         // on custom settings
	onIndirectNames                    // on relations that a function names
)

func traitsOf(plan *catalog.Plan, args []driver.NamedValue) (t traits) {
	namesNow := func(arg driver.NamedValue) bool {
		text, _ := arg.Value.(string)
		return statement.NamesNow(text)
	}
	if plan.Flags&statement.Unstable != 0 || slices.ContainsFunc(args, namesNow) {
		t |= unstable
	}
	if plan.Flags&statement.ReadsSettings != 0 {
		t |= onSettings
	}
	if plan.Flags&statement.ReadsByName != 0 {
		t |= onIndirectNames
	}
	return t
}

// forbidden returns the traits of results that the call must not get from the cache.
func (c *Conn) forbidden(call *call) (t traits) {
	if !call.policy.explicit {
		t |= unstable
	}
	if c.session.Opaque() {
		t |= onSettings
	}
	if c.session.HasTemporary() {
		t |= onIndirectNames
	}
	return t
}

func (t traits) ruledOut(forbidden traits) Reason {
	switch t &= forbidden; {
	case t == 0:
		return NotBypassed
	case t&unstable != 0:
		return BypassUnstable
	case t&onSettings != 0:
		return BypassSession
	}
	return BypassTemporary
}
