package statement

import (
	"slices"
	"strings"
	"unicode"

	"github.com/cachedpgx/cachedpgx/internal/lex"
)

// Mentions reports whether text has any of words, in any letter case. It is for
// where the grammar is not known, as within a string.
func Mentions(text string, words ...string) bool {
	parts := func(r rune) bool { return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	for found := range strings.FieldsFuncSeq(text, parts) {
		if slices.ContainsFunc(words, func(word string) bool { return strings.EqualFold(found, word) }) {
			return true
		}
	}
	return false
}

func stringsMention(ts lex.Tokens, words ...string) bool {
	return slices.ContainsFunc(ts, func(t lex.Token) bool { return t.Kind == lex.String && Mentions(t.Text, words...) })
}

// maxTime is the length past which text is not taken for a time or a range of times.
const maxTime = 64

// NamesNow reports whether PostgreSQL may read text as a time that follows the clock.
func NamesNow(text string) bool {
	return len(text) <= maxTime && Mentions(text, "now", "today", "tomorrow", "yesterday")
}
