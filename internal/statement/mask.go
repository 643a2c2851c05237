package statement

import (
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/lex"
)

// maxMasked bounds the length of a masked statement.
const maxMasked = 1024

// Mask returns sql without its comments and with ? for each constant, so that
// it can be shown and counted without giving away a value. Lists of constants
// or arguments of any length look the same.
func Mask(sql string) string {
	ts := lex.Scan(sql).Tokens
	isValue := func(t lex.Token) bool { return t.Kind == lex.String || t.Kind == lex.Number || t.Kind == lex.Param }
	var out strings.Builder
	for i := 0; i < len(ts); i++ {
		t, prev := ts[i], ts.At(i-1)
		if out.Len()+len(t.Text) > maxMasked && !isValue(t) {
			out.WriteString(" ...")
			break
		}
		if i > 0 && !t.In(",", ")", "]", ".", "::") && !prev.In("(", "[", ".", "::") && (!t.Is("(") || prev.Kind != lex.Word || prev.In(neverFunctions...)) {
			out.WriteByte(' ')
		}
		switch {
		case isValue(t) && prev.In("(", "[") && ts.At(i-2).In("in", "array"):
			for out.WriteString("..."); ts.At(i+1).Is(",") && isValue(ts.At(i+2)); {
				i += 2
			}
		case isValue(t) && t.Kind != lex.Param:
			out.WriteByte('?')
		default:
			out.WriteString(t.Text)
		}
	}
	return out.String()
}
