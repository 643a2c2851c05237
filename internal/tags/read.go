package tags

import (
	"database/sql/driver"
	"slices"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/catalog"
	"github.com/cachedpgx/cachedpgx/internal/extent"
	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// Basis is the set of ways in which a result depends on its tables.
type Basis uint8

// The ways to depend on a table. They are stored with results.
const (
	OnTable       Basis = 1 << iota // on all its rows
	OnValues                        // on the rows that have values which the read names
	OnLearnedKeys                   // on the rows that its load has found it to lead to
	OnColumns                       // on some of its columns only
)

const (
	// maxReadValues bounds the keys, or values of a column, that a read depends on.
	maxReadValues = 128
	// maxBounds bounds the columns by whose values it depends on one table.
	maxBounds = 3
)

// Read is what a query depends on.
type Read struct {
	whole    []string // the tags of what it depends on as a whole
	basis    Basis    // of those: a view has no rows of its own
	analysis *extent.Analysis
	bounds   [][]bound // for each scan

	// Before is the most that it can depend on, unless it learns keys.
	Before Dependencies
}

// Dependencies say which writes invalidate a result.
type Dependencies struct {
	Tags       []string
	Conditions []cache.Condition
	Basis      Basis

	onOtherValues bool // than those of primary keys
}

// ByKey reports whether it depends only on rows whose primary keys the read names.
func (d *Dependencies) ByKey() bool { return d.Basis&^OnColumns == OnValues && !d.onOtherValues }

// All returns every tag, whether it invalidates by itself or not.
func (d *Dependencies) All() []string {
	all := slices.Clip(d.Tags)
	for _, condition := range d.Conditions {
		for _, list := range condition {
			all = append(all, list...)
		}
	}
	return all
}

// bound says that the rows which matter have one of some values in a column, or
// one of some primary keys.
type bound struct {
	column int // or byKey
	slots  []Slot
	// full is set if no further row can have one of the keys, since they are all taken.
	full bool
}

const byKey = -1

// ForRead returns what a query depends on.
func ForRead(st *statement.Statement, plan *catalog.Plan, args []driver.NamedValue) Read {
	r := Read{analysis: analysisOf(st, plan)}
	if plan.Flags&statement.ReadsAnything != 0 {
		r.whole, r.basis = []string{anyWrite}, OnTable // the tables are named too, for invalidation by table to find
	}
	for _, family := range plan.ReadFamilies {
		if !r.narrows(family) || slices.Contains(plan.Indirect, family) {
			r.whole = append(r.whole, anyChange(family))
			if r.analysis == nil || !slices.Contains(r.analysis.Views, family) {
				r.basis = OnTable
			}
		}
	}
	if r.analysis != nil {
		r.bounds = make([][]bound, len(r.analysis.Scans))
		for i, scan := range r.analysis.Scans {
			r.bounds[i] = boundsOf(scan, args)
		}
	}
	r.Before = r.dependencies(r.bounds, nil)
	return r
}

// narrows reports whether all that the query's text reads of a family is read by its scans.
func (r *Read) narrows(family string) bool {
	return r.analysis != nil && !slices.Contains(r.analysis.Whole, family) &&
		slices.ContainsFunc(r.analysis.Scans, func(scan *extent.Scan) bool { return scan.Table.Family() == family })
}

func boundsOf(scan *extent.Scan, args []driver.NamedValue) (bounds []bound) {
	if keys, ok := scan.Matches.Keys(scan.Table, args, maxReadValues); ok {
		return []bound{{column: byKey, slots: slotsOf(keys)}}
	}
	for _, column := range scan.Matches.Columns() {
		if values, ok := scan.Matches.Values(scan.Table, column, args, maxReadValues); ok && len(bounds) < maxBounds && !scan.Table.IsKey(column) {
			bounds = append(bounds, bound{column: column, slots: slotsOf(values)})
		}
	}
	return bounds
}

// ProbeOf returns what Probe would return for any arguments of a query.
func ProbeOf(st *statement.Statement, plan *catalog.Plan) *extent.Probe {
	r := Read{analysis: analysisOf(st, plan)}
	return r.Probe()
}

func analysisOf(st *statement.Statement, plan *catalog.Plan) *extent.Analysis {
	if plan.Flags&statement.ReadsAnything != 0 {
		return nil
	}
	return st.Extent.Under(plan.Schema)
}

// Probe returns the query that can learn keys for it, or nil.
func (r *Read) Probe() *extent.Probe {
	if r.analysis == nil {
		return nil
	}
	return r.analysis.Probe
}

// After returns what a result of so many rows depends on. found is what its
// probe has learned before it was read, if that has run.
func (r *Read) After(rows int, found []*extent.Found) Dependencies {
	if found != nil {
		return r.dependencies(r.bounds, found)
	}
	if r.analysis == nil || !r.analysis.RowForRow {
		return r.Before
	}
	b, d := r.bounds[0], r.Before
	if len(b) != 1 || b[0].column != byKey || len(b[0].slots) != rows {
		return d
	}
	// Every key has been found, so no insert matters. Most often that only drops the last tag.
	if last := len(d.Tags) - 1; d.Tags[last] == newKey(r.analysis.Scans[0].Table.Family()).unknownTag() {
		d.Tags = slices.Clip(d.Tags[:last])
		return d
	}
	return r.dependencies([][]bound{{{column: byKey, slots: b[0].slots, full: true}}}, nil)
}

func (r *Read) dependencies(bounds [][]bound, found []*extent.Found) Dependencies {
	d := Dependencies{Tags: append(make([]string, 0, len(r.whole)+4), r.whole...), Basis: r.basis}
	for i := range bounds {
		switch scan := r.analysis.Scans[i]; {
		case slices.Contains(r.whole, anyChange(scan.Table.Family())):
		case found != nil && found[i] != nil:
			d.addLearned(scan, found[i])
		default:
			d.addScan(scan, bounds[i])
		}
	}
	return d
}

// addScan adds the writes that may change the rows within bounds, or a column
// that is mentioned in one of them.
func (d *Dependencies) addScan(scan *extent.Scan, bounds []bound) {
	family := scan.Table.Family()
	switch {
	case len(bounds) == 0:
		d.addTable(scan)
	case bounds[0].column == byKey:
		d.Basis |= OnValues
		d.addKeys(scan, bounds[0])
	case len(bounds) == 1:
		d.Basis, d.onOtherValues = d.Basis|OnValues, true
		d.addValues(scan, bounds[0], nil)
	default:
		// An update may bring a row within bounds by setting just one of their columns.
		var inserted, changed cache.Condition
		for _, b := range bounds {
			arrived := newValue(family, b.column).watching(b.slots)
			inserted = append(inserted, arrived)
			changed = append(changed, slices.Concat(arrived, oldValue(family, b.column).watching(b.slots)))
		}
		d.Basis, d.onOtherValues = d.Basis|OnValues, true
		d.Tags, d.Conditions = append(d.Tags, untold(scan.Table)), append(d.Conditions, inserted)
		d.addChanges(scan, changed)
	}
}

// addLearned depends on the lead of what was found and on no other bound. The
// keys stay complete only if every row that comes to have the lead's values invalidates.
func (d *Dependencies) addLearned(scan *extent.Scan, found *extent.Found) {
	d.Basis |= OnLearnedKeys
	b := bound{column: found.Lead[0], slots: slotsOf(found.Values)}
	switch {
	case slices.Equal(found.Lead, scan.Table.Key):
		b.full = found.HasKeys && len(found.Keys) == len(found.Values)
		d.addKeys(scan, b)
	case found.HasKeys:
		d.addValues(scan, b, oldKey(scan.Table.Family()).watching(slotsOf(found.Keys)))
	default:
		d.addValues(scan, b, nil)
	}
}

func (d *Dependencies) addTable(scan *extent.Scan) {
	family := scan.Table.Family()
	if d.Basis |= OnTable; scan.AllMentioned() {
		d.Tags = append(d.Tags, anyChange(family))
	} else {
		d.Tags = append(append(d.Tags, rowCame(family)), d.columns(scan)...)
		d.Tags = append(d.Tags, untold(scan.Table))
	}
}

func (d *Dependencies) addKeys(scan *extent.Scan, b bound) {
	family := scan.Table.Family()
	appendKeys := func(tags []string) []string {
		if tags = append(oldKey(family).appendTags(tags, b.slots), oldKey(family).unknownTag()); b.full {
			return tags
		}
		return append(tags, newKey(family).unknownTag())
	}
	if scan.AllMentioned() {
		d.Tags = appendKeys(d.Tags) // every writer tells these
		return
	}
	columns := d.columns(scan)
	if !b.full {
		columns = append(columns, rowCame(family))
	}
	d.Tags, d.Conditions = append(d.Tags, untold(scan.Table)), append(d.Conditions, cache.Condition{appendKeys(nil), columns})
}

// addValues adds a single bound on a column. keys, unless it is nil, watches the rows that are within it.
func (d *Dependencies) addValues(scan *extent.Scan, b bound, keys []string) {
	family := scan.Table.Family()
	d.Tags = append(append(d.Tags, newValue(family, b.column).watching(b.slots)...), untold(scan.Table))
	changed := cache.Condition{oldValue(family, b.column).watching(b.slots)}
	if keys != nil {
		changed = append(changed, keys)
	}
	d.addChanges(scan, changed)
}

// addChanges adds the deletes of some rows, and the updates of the columns that are mentioned.
func (d *Dependencies) addChanges(scan *extent.Scan, rows cache.Condition) {
	if !scan.AllMentioned() {
		rows = append(rows, d.columns(scan))
	}
	if len(rows) == 1 {
		d.Tags = append(d.Tags, rows[0]...)
	} else {
		d.Conditions = append(d.Conditions, rows)
	}
}

// columns returns the tags of a delete, and of an update of a column that is mentioned.
func (d *Dependencies) columns(scan *extent.Scan) []string {
	d.Basis |= OnColumns
	family := scan.Table.Family()
	tags := append(make([]string, 0, len(scan.Mentioned)+1), rowWent(family))
	for column, mentioned := range scan.Mentioned {
		if mentioned && !slices.Contains(scan.Table.Key, column) {
			tags = append(tags, columnSet(family, column))
		}
	}
	return tags
}
