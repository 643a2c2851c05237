package engine

import (
	"context"
	"slices"

	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/internal/extent"
	"github.com/cachedpgx/cachedpgx/internal/result"
	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// depends is what the result of a load depends on.
type depends struct {
	read tags.Read

	// The probe's answer waits here until the load has time to read it.
	inquiry *extent.Inquiry
	answer  []byte
	learned *tags.Dependencies // nil unless it has learned keys

	// Once it is settled.
	basis tags.Basis
	byKey bool
}

// declare works out what the result may depend on, and has the cache watch that.
// It does nothing if there is no news since its last call.
func (l *load) declare() {
	d := &l.depends
	if !l.declared {
		if *d, l.declared = (depends{}), true; l.policy.track {
			d.read = tags.ForRead(l.query.Statement, l.plan, l.args)
		}
		if l.entry != nil {
			l.entry.Expect(d.read.Before.All()...)
		} else {
			l.options.Tags = slices.Concat(d.read.Before.All(), l.tags)
		}
	}
	if d.inquiry == nil {
		return
	}
	found := d.inquiry.Found(d.answer)
	d.inquiry, d.answer = nil, nil
	if l.engine.learning.of(d.read.Probe()).record(found != nil); found != nil {
		d.learned = new(d.read.After(0, found))
	}
}

// learn runs the read's probe, if that is likely to pay. It must come before the
// read. A write between the two then concerns a row that the probe has found, or
// brings one within its reach, and either invalidates the result.
//
// It fails only if the read would have failed in the same way.
func (x *execution) learn(ctx context.Context) error {
	d, link := &x.depends, x.hold.link
	d.inquiry, d.learned = nil, nil
	probe := tags.ProbeOf(x.query.Statement, x.plan)
	if probe == nil || !x.policy.track {
		return nil
	}
	account := x.engine.learning.of(probe)
	if !account.spend() {
		return nil
	}
	inquiry := probe.Inquire(x.args)
	if inquiry == nil {
		return nil
	}
	var answer []byte
	var err error
	if link.tap.overlap(x.methods.declare, func() { answer, err = inquire(ctx, link, x.execMode(), inquiry) }); err == nil {
		x.declare()
		d.inquiry, d.answer = inquiry, answer
		return nil
	}
	if ctx.Err() != nil || link.pg.IsClosed() {
		return err
	}
	account.pause()
	return nil
}

// settle gives the entry the dependencies that its result has turned out to need.
func (l *load) settle(r *result.Result) {
	l.declare()
	d, entry := &l.depends, l.entry
	settled := d.learned
	if settled == nil {
		settled = new(d.read.After(r.Len(), nil))
	}
	entry.Options.Tags, entry.Conditions = append(slices.Clip(settled.Tags), l.tags...), settled.Conditions
	d.basis, d.byKey = settled.Basis, settled.ByKey()

	// Keys would have spared this load if the result is as it was, unless the write has named its very values.
	if probe := d.read.Probe(); probe != nil && entry.Reason() == cache.LoadInvalidated {
		previous, ok := entry.Previous()
		if ok && previous.traits().basis()&tags.OnLearnedKeys == 0 && previous.SameRows(r) && !l.engine.blame.wasByValue(&d.read.Before) {
			l.engine.learning.of(probe).earn()
		}
	}
}

// traits returns the traits that say what the result depends on.
func (d *depends) traits() (t traits) {
	if d.byKey {
		t = byKey
	}
	return t | traits(d.basis^tags.OnTable)*onNoWholeTable
}

// basis returns what a result depends on. One from a release that stored only
// byKey depends on its tables or on their keys.
func (t traits) basis() tags.Basis {
	basis := tags.Basis(t/onNoWholeTable) ^ tags.OnTable
	if t&byKey != 0 {
		return basis&^tags.OnTable | tags.OnValues
	}
	return basis
}
