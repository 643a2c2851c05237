package hints

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/lex"
	"github.com/cachedpgx/cachedpgx/internal/spell"
)

// Parse returns the options that the comments of sql give; the zero Options
// if it has no hint. Where several hints set the same word, the first one
// holds. An error quotes the word at fault.
func Parse(sql string) (Options, error) {
	var all Options
	if !strings.Contains(sql, "/*") && !strings.Contains(sql, "--") {
		return all, nil
	}
	hinted := 0
	for _, comment := range lex.Scan(sql).Comments {
		terms := splitTerms(comment)
		if !isHint(terms) {
			continue
		}
		if hinted++; hinted > maxHints {
			return Options{}, fmt.Errorf("the statement has more than %d cache hints", maxHints)
		}
		o, err := parseTerms(terms)
		if err != nil {
			return Options{}, err
		}
		all = all.Over(o)
	}
	return all, nil
}

// maxHints keeps the merging of hints from growing with the square of the text.
const maxHints = 64

// term is a word of a comment, with its value if it has one.
type term struct {
	name, value string
	paired      bool
}

// splitTerms returns the terms of a comment, or nil if it cannot be a hint.
func splitTerms(comment string) []term {
	comment = strings.TrimSpace(comment)
	if len(comment) < len("cache") || lex.Fold(comment[:len("cache")]) != "cache" {
		return nil
	}
	var terms []term
	wantsValue := false
	for text := range strings.FieldsSeq(comment) {
		text, parted := strings.CutSuffix(text, ",")
		last := len(terms) - 1
		switch i := strings.IndexAny(text, ":="); {
		case wantsValue:
			terms[last].value = text
		case text == "":
		case i == 0 && !terms[last].paired:
			terms[last].value, terms[last].paired = text[1:], true
		case i >= 0:
			terms = append(terms, term{lex.Fold(text[:i]), text[i+1:], true})
		default:
			terms = append(terms, term{name: lex.Fold(text)})
		}
		latest := terms[len(terms)-1]
		wantsValue = latest.paired && latest.value == "" && !parted
	}
	return terms
}

// isHint tells a hint, even a mistyped one, from prose that starts with "cache".
func isHint(terms []term) bool {
	if len(terms) == 0 || terms[0].name != "cache" {
		return false
	}
	prose := slices.IndexFunc(terms, func(t term) bool { return t.paired || lookUp(t.name) == nil })
	return prose < 0 || terms[prose].paired ||
		slices.ContainsFunc(terms, func(t term) bool { return t.paired && lookUp(t.name) != nil })
}

func parseTerms(terms []term) (Options, error) {
	var o Options
	// In "cache invalidate:x", the first word only marks the comment as a hint.
	if !terms[0].paired && slices.ContainsFunc(terms, func(t term) bool { return t.name == "invalidate" }) {
		terms = terms[1:]
	}
	for _, t := range terms {
		if err := o.setTerm(t); err != nil {
			return Options{}, fmt.Errorf("bad cache hint: %w", err)
		}
	}
	return o, nil
}

func (o *Options) setTerm(t term) error {
	w := lookUp(t.name)
	switch {
	case w == nil && t.name == "ttl":
		return errors.New(`unknown word "ttl" (did you mean "cache"?)`)
	case w == nil:
		return fmt.Errorf("unknown word %s%s", spell.Quote(t.name), spell.Nearest(t.name, Words()))
	case w.isSet(o):
		return fmt.Errorf("%q is given twice", w.name)
	case t.value == "" && (t.paired || !w.bare):
		return fmt.Errorf("%q needs a value", w.name)
	case !t.paired:
		t.value = "on"
	}
	if err := w.parse(o, t.value); err != nil {
		return fmt.Errorf("%s: %w", spell.Quote(w.name+":"+t.value), err)
	}
	return nil
}

// Words lists the words of a hint.
func Words() []string {
	names := make([]string, len(words))
	for i, w := range words {
		names[i] = w.name
	}
	return names
}

// Set gives a word a value, both as they are written in a hint.
func (o *Options) Set(word, value string) error {
	w := lookUp(lex.Fold(word))
	if w == nil {
		return fmt.Errorf("unknown word %s%s", spell.Quote(word), spell.Nearest(word, Words()))
	}
	return w.parse(o, value)
}

// String returns the options that are set, as they are written in a hint.
func (o Options) String() string {
	var terms []string
	if o.TTL == 0 {
		terms = append(terms, "cache")
	}
	for _, w := range words {
		if !w.isSet(&o) {
			continue
		}
		if value := w.format(&o); w.bare && value == "on" {
			terms = append(terms, w.name)
		} else {
			terms = append(terms, w.name+":"+value)
		}
	}
	return strings.Join(terms, " ")
}
