package lex

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Kind is the class of a token.
type Kind uint8

// The classes of token. The zero Token, of kind End, stands beyond both ends of a script.
const (
	End      Kind = iota
	Word          // a keyword or an unquoted name
	Quoted        // a quoted name
	String        // a string constant of any form
	Number        // a numeric constant
	Param         // $1
	Operator      // = and the like
	Punct         // ( ) [ ] , ; . : :: := .. or a stray character
)

// Token is a piece of SQL. Text is as written, but in lower case for a Word.
type Token struct {
	Kind Kind
	Text string
}

// Is reports whether t is the given keyword, operator or punctuation.
func (t Token) Is(text string) bool {
	// Every other kind of token starts with a quote, a digit or a dollar sign.
	return t.Text == text
}

// In reports whether t is any of the given keywords, operators or punctuation.
func (t Token) In(texts ...string) bool {
	for _, text := range texts {
		if t.Text == text {
			return true
		}
	}
	return false
}

// IsName reports whether t could be a name.
func (t Token) IsName() bool { return t.Kind == Word || t.Kind == Quoted }

// maxName is the length in bytes to which PostgreSQL cuts names.
const maxName = 63

// Name returns the name that a Word or a Quoted token stands for. Unicode
// escapes are left as they are; see Script.Escaped.
func (t Token) Name() string {
	name := t.Text
	if t.Kind == Quoted {
		name = strings.TrimSuffix(name[strings.IndexByte(name, '"')+1:], `"`)
		name = strings.ReplaceAll(name, `""`, `"`)
	}
	if len(name) <= maxName {
		return name
	}
	end := maxName
	for end > 0 && !utf8.RuneStart(name[end]) {
		end--
	}
	return name[:end]
}

// Value returns the text of a string constant that is written in one piece
// and without backslashes, or in dollar quotes.
func (t Token) Value() (string, bool) {
	if t.Kind != String {
		return "", false
	}
	text := t.Text
	if text[0] == '$' {
		n := strings.IndexByte(text[1:], '$') + 2
		if len(text) < 2*n || !strings.HasSuffix(text, text[:n]) {
			return "", false
		}
		return text[n : len(text)-n], true
	}
	if len(text) < 2 || text[0] != '\'' || text[len(text)-1] != '\'' {
		return "", false
	}
	text = text[1 : len(text)-1]
	if strings.ContainsAny(strings.ReplaceAll(text, "''", ""), `'\`) {
		return "", false
	}
	return strings.ReplaceAll(text, "''", "'"), true
}

// Ordinal returns the number of a Param, or 0.
func (t Token) Ordinal() int {
	if t.Kind != Param {
		return 0
	}
	n, _ := strconv.ParseUint(t.Text[1:], 10, 16)
	return int(n)
}

// Tokens is a run of tokens that can be read past its ends.
type Tokens []Token

// At returns the token at i, or the zero Token.
func (ts Tokens) At(i int) Token {
	if i < 0 || i >= len(ts) {
		return Token{}
	}
	return ts[i]
}

// From returns the tokens from i on.
func (ts Tokens) From(i int) Tokens { return ts[min(i, len(ts)):] }

// Match reports whether the given keywords or punctuation stand at i.
func (ts Tokens) Match(i int, texts ...string) bool {
	for n, text := range texts {
		if !ts.At(i + n).Is(text) {
			return false
		}
	}
	return true
}
