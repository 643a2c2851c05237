// Package spell reads values as people write them in hints and DSNs, and helps
// to word the error when it cannot.
package spell

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// ErrNotDuration is the error for text that is nothing like a duration.
var ErrNotDuration = errors.New("want a duration such as 100ms, 30s, 5m, 2h or 7d")

const (
	day         = 24 * time.Hour
	maxDuration = 3650 * day
	digits      = "0123456789."
)

// Duration reads a duration of Go's that may also have the units d, sec and
// min, in any letter case. It is never negative.
func Duration(text string) (time.Duration, error) {
	rest := strings.ToLower(text)
	if rest == "" {
		return 0, ErrNotDuration
	}
	var total time.Duration
	for rest != "" {
		number := rest[:len(rest)-len(strings.TrimLeft(rest, digits))]
		rest = rest[len(number):]
		unit := rest
		if i := strings.IndexAny(rest, digits); i >= 0 {
			unit = rest[:i]
		}
		rest = rest[len(unit):]
		if _, err := strconv.ParseFloat(number, 64); err != nil {
			return 0, ErrNotDuration
		}
		scale := time.Duration(1)
		switch unit {
		case "":
			return 0, fmt.Errorf("the number needs a unit (did you mean %s?)", Quote(text+"s"))
		case "d":
			unit, scale = "h", 24
		case "sec", "min":
			unit = unit[:1]
		}
		if _, err := time.ParseDuration("1" + unit); err != nil {
			return 0, fmt.Errorf("unknown unit %s%s", Quote(unit), suggestUnit(unit))
		}
		part, err := time.ParseDuration(number + unit)
		if err != nil || part > (maxDuration-total)/scale {
			return 0, errors.New("the duration is longer than 3650d")
		}
		total += part * scale
	}
	return total, nil
}

func suggestUnit(unit string) string {
	if strings.Contains(unit, ",") {
		return " (put a space after the comma)"
	}
	for _, known := range []string{"ms", "sec", "min", "h", "d"} {
		if strings.HasPrefix(unit, known) {
			return fmt.Sprintf(" (did you mean %q?)", known)
		}
	}
	return " (the units are ms, s, m, h and d)"
}

// FormatDuration writes d without trailing units of zero.
func FormatDuration(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// Size reads a positive number of bytes with a unit. As in PostgreSQL's own
// settings, a kB is 1024 bytes.
func Size(text string) (int64, error) {
	unit := strings.TrimLeft(text, digits)
	number, err := strconv.ParseFloat(text[:len(text)-len(unit)], 64)
	shift, known := map[string]int{
		"b": 0, "k": 10, "kb": 10, "kib": 10, "m": 20, "mb": 20, "mib": 20, "g": 30, "gb": 30, "gib": 30,
	}[strings.ToLower(strings.TrimSpace(unit))]
	if err == nil && unit == "" {
		return 0, fmt.Errorf("the number needs a unit (did you mean %s?)", Quote(text+"MB"))
	}
	size := math.Ldexp(number, shift)
	if err != nil || !known || size < 1 || size > 1<<50 {
		return 0, errors.New("want a size such as 512kB, 128MB or 2GB")
	}
	return int64(size), nil
}

// Switch returns text in lower case, and "on" or "off" for their synonyms.
func Switch(text string) string {
	switch text = strings.ToLower(text); text {
	case "true", "yes", "1":
		return "on"
	case "false", "no", "0":
		return "off"
	}
	return text
}

// NotOneOf is the error for text that is none of choices.
func NotOneOf(text string, choices []string) error {
	return fmt.Errorf("want one of %s%s", strings.Join(choices, ", "), Suggest(text, choices))
}

// maxQuoted keeps errors short, and the search for a suggestion quick.
const maxQuoted = 64

// Quote quotes text for an error message.
func Quote(text string) string {
	if len(text) > maxQuoted {
		text = text[:maxQuoted] + "..."
	}
	return strconv.Quote(text)
}

// Nearest returns a remark that suggests the choice most like text.
func Nearest(text string, choices []string) string {
	best, _ := closest(text, choices)
	return fmt.Sprintf(" (did you mean %q?)", best)
}

// Suggest is Nearest if a choice is close to text, and otherwise empty.
func Suggest(text string, choices []string) string {
	if best, edits := closest(text, choices); edits > (len(best)+1)/2 {
		return ""
	}
	return Nearest(text, choices)
}

func closest(text string, choices []string) (best string, edits int) {
	text = strings.ToLower(text[:min(len(text), maxQuoted)])
	edits = math.MaxInt
	for _, choice := range choices {
		if d := distance(text, choice); d < edits || d == edits && strings.HasPrefix(choice, text) {
			best, edits = choice, d
		}
	}
	return best, edits
}

// distance counts the insertions, deletions, changes and swaps that make a into b.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				d[i][j] = 1 + min(d[i-2][j-2], d[i-1][j], d[i][j-1])
			default:
				d[i][j] = 1 + min(d[i-1][j-1], d[i-1][j], d[i][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}
