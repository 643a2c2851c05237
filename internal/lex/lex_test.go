package lex

import (
	"slices"
	"strings"
	"testing"
)

func texts(ts Tokens) string {
	var all []string
	for _, t := range ts {
		all = append(all, t.Text)
	}
	return strings.Join(all, "|")
}

func TestScan(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT Ünï, a$1 FROM "My""T"`:     `select|Ünï|,|a$1|from|"My""T"`,
		`a/* x /* y */ z */b--c` + "\rd":   `a|b|d`,
		`'it''s' E'a\'b' 'c\' d`:           `'it''s'|E'a\'b'|'c\'|d`,
		`B'01' x'ff' N'n' U&'\0041' u&"a"`: `B'01'|x'ff'|N'n'|U&'\0041'|u&"a"`,
		`u & 'a' be'x'`:                    `u|&|'a'|be|'x'`,
		"'a'\n'b' 'c'":                     "'a'\n'b'|'c'",
		"E'a' -- x\n '\\'' y":              "E'a' -- x\n '\\''|y",
		"'a' /* x */\n'b'":                 `'a'|'b'`,
		`$$a;'$$ $t$ $$ $T$ $t$ $1 $`:      `$$a;'$$|$t$ $$ $T$ $t$|$1|$`,
		`1.5e-3 .5 1..2 1.e2 1e`:           `1.5e-3|.5|1|..|2|1.e2|1|e`,
		`a<-1 b@-c d+-+e f*/*x*/g`:         `a|<|-|1|b|@-|c|d|+|-|+|e|f|*|g`,
		`a::int[1:2] x:=y; z->>'k'`:        `a|::|int|[|1|:|2|]|x|:=|y|;|z|->>|'k'`,
	} {
		if got := texts(Scan(sql).Tokens); got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
	}
}

func TestScanFindsCommentsOutsideConstants(t *testing.T) {
	got := Scan("/* a /* b */ */ '/* c */' \"--d\" $$--e$$ -- f\n").Comments
	if want := []string{" a /* b */ ", " f"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestScanMarksWhatServersDisagreeOn(t *testing.T) {
	for _, sql := range []string{"'a", `"a`, "/* /* */", "$a$ b", "a\vb", "a\x00", "1from", "0x1F", "$1a", `E'\'`} {
		if !Scan(sql).Irregular {
			t.Errorf("%q is not marked", sql)
		}
	}
	if s := Scan(`E'\n' $$\$$`); s.Irregular || s.Backslash || !Scan(`'\n'`).Backslash {
		t.Error("only a backslash in a plain constant depends on a setting")
	}
}

func TestNamesAndValues(t *testing.T) {
	long := strings.Repeat("a", 62)
	for sql, want := range map[string]string{`Ab`: "ab", `"A""b"`: `A"b`, long + "bc": long + "b", long + "é": long} {
		if got := Scan(sql).Tokens[0].Name(); got != want {
			t.Errorf("%s names %q", sql, got)
		}
	}
	for sql, want := range map[string]string{`'a''b'`: "a'b", `$x$a'$x$`: "a'", `''`: "", `E'a'`: "?", `'a\'`: "?", "'a'\n'b'": "?", `$x$`: "?"} {
		got, ok := Scan(sql).Tokens[0].Value()
		if !ok {
			got = "?"
		}
		if got != want {
			t.Errorf("%s has the value %q", sql, got)
		}
	}
}

func FuzzScan(f *testing.F) {
	f.Add(`SELECT "a", E'\'', $x$ $x$, 1.e3, a+-b /* /* */ */ -- c`)
	f.Add("U&\"a\" 'a'\n'b' $1")
	f.Fuzz(func(t *testing.T, sql string) {
		script := Scan(sql)
		var spaced []string
		for _, token := range script.Tokens {
			if _, _ = token.Value(); token.Text == "" || token.IsName() && len(token.Name()) > maxName {
				t.Fatalf("bad token %q", token.Text)
			}
			spaced = append(spaced, token.Text)
		}
		if again := Scan(strings.Join(spaced, " ")).Tokens; !script.Irregular && !slices.Equal(again, script.Tokens) {
			t.Errorf("spacing the tokens turned %s into %s", texts(script.Tokens), texts(again))
		}
	})
}
