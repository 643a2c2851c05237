package redisstore

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/url"
	"strconv"
	"strings"

	"github.com/cachedpgx/cachedpgx/internal/marked"
)

// layout is the version of the names and of what the scripts keep under them.
// docs/formats.md describes it.
const layout = "1"

// names makes the names of keys. The versions and the channel share a hash tag,
// so that one script can drop any versions and publish that; entries are spread
// over a cluster. Keys and tags are hashed, which keeps their text out of the names.
type names struct {
	namespace string
	entries   string
	locks     string
	tags      string
	marks     string

	sequence, purged, purge, all string
	channel                      string

	// former is set for a client that the first release took to be on database 0.
	// Nodes of that release still write and listen under these names.
	former *names
}

func newNames(name, channelPrefix, namespace string, database int) names {
	// Pub/sub knows no databases, so the number is part of the name.
	slot := "{" + strconv.Itoa(database) + ":" + url.QueryEscape(namespace) + "}"
	root := name + ":" + layout + ":"
	versions := root + slot + ":"
	return names{
		namespace: slot,
		entries:   root + "e:",
		locks:     root + "l:",
		tags:      versions + "t:",
		marks:     versions + "m:",
		sequence:  versions + "seq",
		purged:    versions + "purged",
		purge:     versions + "purge",
		all:       versions + "all",
		channel:   channelPrefix + ":" + layout + ":" + slot,
	}
}

func (n *names) entry(key string) string { return hashed(n.entries, n.namespace, key, 24) }
func (n *names) lock(key string) string  { return hashed(n.locks, n.namespace, key, 24) }

// versionKeys are the keys of some versions. A marked tag has two: that of its
// plain tag, among the others, and one of its own after all of those.
type versionKeys struct {
	keys  []string
	plain []int // for each marked tag, the place of its plain one
}

// versions returns the keys of tags, after first.
func (n *names) versions(tags []string, first ...string) versionKeys {
	v := versionKeys{keys: append(make([]string, 0, len(first)+len(tags)+1), first...)}
	// The keys are parts of one string, which spares each its allocation.
	var text strings.Builder
	text.Grow((len(tags) + 1) * (len(n.tags) + base64.RawURLEncoding.EncodedLen(tagHashSize)))
	add := func(prefix, tag string) {
		var room [192]byte
		start := text.Len()
		text.Write(appendHashed(room[:0], prefix, "", tag, tagHashSize))
		v.keys = append(v.keys, text.String()[start:])
	}
	for _, tag := range tags {
		plain, isMarked := marked.Plain(tag)
		if isMarked {
			v.plain = append(v.plain, len(v.keys))
		}
		add(n.tags, plain)
	}
	for _, place := range v.plain {
		add(n.marks, tags[place-len(first)])
	}
	return v
}

// tagHashSize can be small, since a collision would only invalidate more.
const tagHashSize = 12

// count is the number of versions, which is that of the keys less the marks' own.
func (v versionKeys) count() int { return len(v.keys) - len(v.plain) }

// places spells plain for a script, which counts from 1.
func (v versionKeys) places() string {
	var text []byte
	for _, place := range v.plain {
		text = append(strconv.AppendInt(text, int64(place+1), 10), ' ')
	}
	return string(text)
}

// hashed returns prefix with so many bytes of the hash of salt and text.
func hashed(prefix, salt, text string, size int) string {
	var room [192]byte
	return string(appendHashed(room[:0], prefix, salt, text, size))
}

func appendHashed(empty []byte, prefix, salt, text string, size int) []byte {
	sum := sha256.Sum256(append(append(empty, salt...), text...))
	return base64.RawURLEncoding.AppendEncode(append(empty, prefix...), sum[:size])
}

// token returns text that will not come up again.
func token() string {
	var random [12]byte
	binary.BigEndian.PutUint64(random[:], rand.Uint64())
	binary.BigEndian.PutUint32(random[8:], rand.Uint32())
	return base64.RawURLEncoding.EncodeToString(random[:])
}

// firstSequence returns where to start counting if the count has been lost:
// far from any earlier count, and exact as a Lua number.
func firstSequence() uint64 { return 1 + rand.Uint64N(1<<52) }

func checkName(what, name string) error {
	if len(name) > 128 || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r == '{' || r == '}' }) {
		return fmt.Errorf("redis: the %s may have 128 bytes, and no braces, spaces or control characters", what)
	}
	return nil
}
