package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/cachedpgx/cachedpgx"
	"github.com/cachedpgx/cachedpgx/cache"
	"github.com/cachedpgx/cachedpgx/hints"
)

// diagnosis is the doctor's report.
type diagnosis struct {
	Findings []finding `json:"findings"`
	failed   bool
}

type finding struct {
	Level  string `json:"level"` // ok, warning or error
	Text   string `json:"text"`
	Advice string `json:"advice,omitempty"`
}

func (d *diagnosis) ok(text string) { d.Findings = append(d.Findings, finding{"ok", text, ""}) }

func (d *diagnosis) warn(text, advice string) {
	d.Findings = append(d.Findings, finding{"warning", text, advice})
}

func (d *diagnosis) fail(text, advice string) {
	d.Findings, d.failed = append(d.Findings, finding{"error", strings.Join(strings.Fields(text), " "), advice}), true
}

func (d *diagnosis) writeText(w io.Writer) {
	for _, f := range d.Findings {
		printf(w, "%-8s %s\n", f.Level, f.Text)
		if f.Advice != "" {
			printf(w, "%-8s %s\n", "", f.Advice)
		}
	}
}

func doctor(ctx context.Context, in *invocation) (report, error) {
	if len(in.args) > 0 {
		return nil, mistake(`"doctor" takes no arguments`)
	}
	d := new(diagnosis)
	config, err := in.config()
	if _, mistyped := errors.AsType[usageError](err); mistyped {
		return nil, err
	} else if err != nil {
		d.fail(err.Error(), "Correct the DSN: sql.Open refuses it too.")
	} else {
		d.checkOptions(config)
		d.checkPostgres(ctx, config)
		d.checkRedis(ctx, config)
	}
	if d.failed {
		return d, errors.New("the set-up has errors")
	}
	return d, nil
}

func (d *diagnosis) checkOptions(config *cachedpgx.Config) {
	before, o := len(d.Findings), config.Defaults
	core := o.Core()
	if core.FailSafe > 0 && core.FailSafe < cmp.Or(core.TTL, cache.DefaultTTL) {
		d.warn("cache_failsafe is below cache_ttl, so nothing is served past its lifetime", "Raise cache_failsafe: it is the greatest age, not an addition.")
	}
	if core.FailSafe == 0 && (core.SoftTimeout > 0 || core.UseDefault) {
		d.warn("cache_soft and cache_fallback act only on reads with failsafe", "Add cache_failsafe=on, or failsafe to the hints.")
	}
	if core.HardTimeout > 0 && core.SoftTimeout >= core.HardTimeout {
		d.warn("cache_soft is not below cache_hard, so it never acts", "Lower cache_soft.")
	}
	if core.Refresh {
		d.warn("cache_refresh makes every read a miss", "Use refresh in single hints.")
	}
	if o.Track == hints.Off {
		d.warn("cache_track=off lets reads miss this application's own writes", "Use track:off in single hints.")
	}
	if memory := cmp.Or(config.Memory, 128<<20); config.MaxResult > memory/2 {
		d.warn("one result may take more than half of cache_memory", "Lower cache_max_result or raise cache_memory.")
	}
	forRedis := hints.Options{L2TTL: o.L2TTL, L2FailSafe: o.L2FailSafe, L2Soft: o.L2Soft, L2Hard: o.L2Hard, L2Async: o.L2Async, Notify: o.Notify}
	if config.Redis.URL == "" && !forRedis.IsZero() {
		d.warn("options for Redis are set, and cache_redis is not", "Add cache_redis, or remove them.")
	}
	if len(d.Findings) == before {
		d.ok(fmt.Sprintf("options: mode %v, defaults %q", config.Mode, o))
	}
}
