package redisstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachedpgx/cachedpgx/cache"
)

const (
	// lease is the life of a version that no entry relies on yet. The result
	// of a load that takes longer is not shared.
	lease = 2 * time.Minute

	// margin keeps keys beyond the use of their entry, so that they do not
	// expire under the load that replaces it.
	margin = time.Minute

	// maxInline is the largest value that comes with its versions. Passing a
	// larger one through Lua costs more than asking for it.
	maxInline = 32 << 10
)

var errReply = errors.New("redis: a script gave an unexpected reply")

// onVersionsAndEntry makes the calls of a script that takes versions and an
// entry: one, or one for each where they may be on different servers.
func (s *Store) onVersionsAndEntry(script *redis.Script, versions []string, entry string, args, entryArgs []any) []call {
	with := func(versions int, more []any) []any { return slices.Concat([]any{versions}, args, more) }
	if !s.sharded {
		return []call{{script, append(versions, entry), with(len(versions), entryArgs)}}
	}
	return []call{{script, versions, with(len(versions), nil)}, {script, []string{entry}, with(0, entryArgs)}}
}

// Fetch implements cache.Store.
func (s *Store) Fetch(ctx context.Context, key string, tags []string, withValue bool) (cache.Fetched, error) {
	inline := 0
	if withValue {
		inline = min(maxInline, s.maxValue)
	}
	entry := s.names.entry(key)
	versions := s.names.appendTags(append(make([]string, 0, 4+len(tags)), s.names.sequence, s.names.purge, s.names.all), tags)
	replies, err := s.run(ctx, s.onVersionsAndEntry(fetchScript, versions, entry,
		[]any{token(), firstSequence(), lease.Milliseconds()}, []any{inline})...)
	if err != nil {
		return cache.Fetched{}, err
	}
	reply := slices.Concat(replies...)
	if len(reply) != len(versions)+4 {
		return cache.Fetched{}, errReply
	}
	about := reply[len(versions):]
	age, ageErr := strconv.ParseInt(about[1], 10, 64)
	size, sizeErr := strconv.Atoi(about[2])
	got := cache.Fetched{
		Sequence: reply[0], PurgeVersion: reply[1], AllVersion: reply[2], TagVersions: reply[3:len(versions)],
		KeyVersion: about[0], Age: time.Duration(min(age, 1<<42)) * time.Millisecond,
	}
	switch {
	case ageErr != nil || sizeErr != nil:
		return cache.Fetched{}, errReply
	case size < 0:
	case size > s.maxValue:
		got.Value = []byte{} // which the cache reports as not one of its own
	case size <= inline:
		got.Value = append([]byte{}, about[3]...)
	default:
		got.Value, err = bounded(ctx, s, func() ([]byte, error) { return s.client.HGet(ctx, entry, "v").Bytes() })
		if err != nil && !errors.Is(err, redis.Nil) {
			return cache.Fetched{}, fmt.Errorf("redis: %w", err)
		}
	}
	return got, nil
}

// Put implements cache.Store.
func (s *Store) Put(ctx context.Context, key string, item cache.Item) error {
	if len(item.Value) > s.maxValue {
		return nil
	}
	versions := s.names.appendTags([]string{s.names.purge, s.names.all}, item.Tags)
	_, err := s.run(ctx, s.onVersionsAndEntry(putScript, versions, s.names.entry(key),
		[]any{(item.Keep + margin/2).Milliseconds(), (item.Keep + margin).Milliseconds()},
		[]any{item.KeyVersion, item.Value})...)
	return err
}

// Invalidate implements cache.Store. For tags it takes one round trip.
func (s *Store) Invalidate(ctx context.Context, inv cache.Invalidation) error {
	var drops []call
	for action, keys := range map[string][]string{"expire": inv.Expired, "remove": inv.Removed} {
		for _, key := range keys {
			drops = append(drops, call{dropScript, []string{s.names.entry(key)}, []any{action}})
		}
	}
	// Others must not hear of it while they could still read the entries.
	if len(drops) > 0 {
		if _, err := s.run(ctx, drops...); err != nil {
			return err
		}
	}

	keys := s.names.appendTags([]string{s.names.sequence, s.names.purged}, inv.Tags)
	var mark string
	if inv.All {
		keys = append(keys, s.names.all)
	}
	if inv.Purge {
		keys, mark = append(keys, s.names.purge), token()
	}
	var body []byte
	if !inv.Silent {
		body = encodeMessage(s.origin, inv)
	}
	_, err := s.run(ctx, call{invalidateScript, keys, []any{firstSequence(), s.names.channel, body, mark}})
	return err
}
