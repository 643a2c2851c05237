// Package dsn takes parameters out of a PostgreSQL connection string, in either
// of its forms, and leaves the rest for pgx exactly as it was written.
package dsn

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
)

// Param is a parameter with its value decoded.
type Param struct{ Name, Value string }

// Split returns dsn without the parameters whose names start with prefix in any
// letter case, and those parameters, with their names in lower case. Its errors
// quote nothing that could be a password.
func Split(dsn, prefix string) (rest string, params []Param, err error) {
	ours := func(name string) bool {
		return len(name) >= len(prefix) && strings.EqualFold(name[:len(prefix)], prefix)
	}
	if strings.HasPrefix(dsn, "postgres://") || strings.HasPrefix(dsn, "postgresql://") {
		return splitURL(dsn, ours)
	}
	return splitKeywords(dsn, ours)
}

func splitURL(dsn string, ours func(string) bool) (rest string, params []Param, err error) {
	// A question mark may also stand in a password, which ends at an @ before the first slash.
	start := strings.Index(dsn, "//") + 2
	if i := strings.IndexAny(dsn[start:], "@/"); i >= 0 && dsn[start+i] == '@' {
		start += i
	}
	mark := strings.IndexByte(dsn[start:], '?')
	if mark < 0 {
		return dsn, nil, nil
	}
	var kept []string
	for pair := range strings.SplitSeq(dsn[start+mark+1:], "&") {
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, err := url.PathUnescape(strings.Trim(rawName, " "))
		if err != nil || !ours(name) {
			kept = append(kept, pair)
			continue
		}
		value, err := url.PathUnescape(strings.Trim(rawValue, " "))
		if err != nil && strings.HasSuffix(rawValue, "%") {
			value = rawValue // a share such as 90%
		} else if err != nil {
			return "", nil, fmt.Errorf("the value of %.64q has a %% that starts no escape", name)
		}
		params = append(params, Param{strings.ToLower(name), value})
	}
	if rest = dsn[:start+mark]; len(kept) > 0 {
		rest += "?" + strings.Join(kept, "&")
	}
	return rest, params, nil
}

const spaces = " \t\n\r\v\f"

func splitKeywords(dsn string, ours func(string) bool) (string, []Param, error) {
	var kept []string
	var params []Param
	for rest := dsn; strings.TrimLeft(rest, spaces) != ""; {
		name, after, found := strings.Cut(rest, "=")
		if name = strings.Trim(name, spaces); !found || strings.ContainsAny(name, spaces) {
			return "", nil, errors.New("it is neither a postgres:// URL nor a list of keyword=value")
		}
		value, after, err := cutValue(strings.TrimLeft(after, spaces))
		if err != nil {
			return "", nil, err
		}
		if ours(name) {
			params = append(params, Param{strings.ToLower(name), value})
		} else {
			kept = append(kept, strings.TrimLeft(rest[:len(rest)-len(after)], spaces))
		}
		rest = after
	}
	if params == nil {
		return dsn, nil, nil
	}
	return strings.Join(kept, " "), params, nil
}

// cutValue reads a value that is quoted or ends at white space.
func cutValue(text string) (value, rest string, err error) {
	text, quoted := strings.CutPrefix(text, "'")
	var out strings.Builder
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			if i++; i < len(text) {
				out.WriteByte(text[i])
			}
		case quoted && c == '\'':
			return out.String(), text[i+1:], nil
		case !quoted && strings.IndexByte(spaces, c) >= 0:
			return out.String(), text[i:], nil
		default:
			out.WriteByte(c)
		}
	}
	if quoted {
		return "", "", errors.New("a quoted value does not end")
	}
	return out.String(), "", nil
}
