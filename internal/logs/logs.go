// Package logs writes to log/slog without flooding it: a fault that repeats
// on every query is reported once in an interval, with a count.
package logs

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Interval is the least time between two records with the same message.
const Interval = 10 * time.Second

// Limited is a logger that is safe for concurrent use. Messages must be
// constants, since it keeps a small record for each one.
type Limited struct {
	logger *slog.Logger

	mu   sync.Mutex
	seen map[string]*repeat
}

type repeat struct {
	loggedAt   time.Time
	suppressed int
}

// New returns a Limited that writes to logger, or to slog's default logger of
// the moment if logger is nil.
func New(logger *slog.Logger) *Limited {
	return &Limited{logger: logger, seen: map[string]*repeat{}}
}

// Log writes a record, unless msg was written less than Interval ago. A nil
// level stands for slog.LevelWarn.
func (l *Limited) Log(level slog.Leveler, msg string, attrs ...slog.Attr) {
	suppressed, due := l.admit(msg)
	if !due {
		return
	}
	if suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", suppressed))
	}
	l.Always(level, msg, attrs...)
}

// Always writes a record that the caller knows to be rare.
func (l *Limited) Always(level slog.Leveler, msg string, attrs ...slog.Attr) {
	logger := l.logger
	if logger == nil {
		logger = slog.Default()
	}
	if level == nil {
		level = slog.LevelWarn
	}
	logger.LogAttrs(context.Background(), level.Level(), msg, attrs...)
}

func (l *Limited) admit(msg string) (suppressed int, due bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.seen[msg]
	if r != nil {
		if time.Since(r.loggedAt) < Interval {
			r.suppressed++
			return 0, false
		}
		suppressed = r.suppressed
	}
	l.seen[msg] = &repeat{loggedAt: time.Now()}
	return suppressed, true
}

// Err is the attribute under which errors are logged. An error that
// implements slog.LogValuer decides for itself what is shown.
func Err(err error) slog.Attr { return slog.Any("error", err) }
