package redisstore

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachedpgx/cachedpgx/cache"
)

// snapshot is what Redis holds for a Fetch.
type snapshot struct {
	versions []string // the sequence first
	entry    []byte
	now      int64 // in ms, by Redis's clock
	foreign  bool  // something that was not ours has been in the entry's place
}

// A look that finds nothing wastes a round trip. So many fetches then start with the script.
const skipsAfterMiss = 32

// allowsLooks reports whether all that a look needs is known of the server.
func (s *server) allowsLooks() bool {
	_, timeKnown := s.clock.now()
	return timeKnown && s.together.Load() && !s.apart.Load() && !s.noInfo.Load()
}

// Fetch implements cache.Store.
func (s *Store) Fetch(ctx context.Context, key string, tags []string, withValue bool) (cache.Fetched, error) {
	n, err := s.resolve(ctx)
	if err != nil {
		return cache.Fetched{}, err
	}
	// A value that is too large is cut short, and so is not taken for one of ours.
	last := int64(headerSize - 1)
	if withValue {
		last += int64(s.config.MaxValue)
	}
	entry := n.entry(key)
	versions := n.versions(tags, n.sequence, n.purge, n.all)

	var found *snapshot
	if withValue && s.server.allowsLooks() && s.skipLooks.Add(-1) < 0 {
		found, err = ask(ctx, s.server, func(client redis.UniversalClient) (*snapshot, error) {
			return s.look(ctx, client, versions, entry, last)
		})
		if found == nil {
			s.skipLooks.Store(skipsAfterMiss)
		}
	}
	if found == nil && err == nil {
		found, err = s.lookAndMake(ctx, versions, entry, last)
	}
	if err != nil {
		return cache.Fetched{}, err
	}

	v := found.versions
	got := cache.Fetched{Sequence: v[0], PurgeVersion: v[1], AllVersion: v[2], TagVersions: v[3:]}
	if len(found.entry) < headerSize {
		return got, nil // removed just now
	}
	got.KeyVersion = string(found.entry[:versionSize])
	stored, err := strconv.ParseUint(string(found.entry[versionSize:headerSize]), 10, 43)
	switch {
	case !withValue:
	case found.foreign:
		got.Value = []byte{} // for the cache to report
	case err == nil:
		got.Value, got.Age = found.entry[headerSize:], time.Duration(found.now-int64(stored))*time.Millisecond
	}
	return got, nil
}

// look reads with plain commands, which cost Redis a fraction of a script. It
// returns nil unless everything exists and is this server's, as for a hit.
func (s *Store) look(ctx context.Context, client redis.UniversalClient, versions versionKeys, entry string, last int64) (*snapshot, error) {
	// go-redis's own MGet would box each value.
	args := append(make([]any, 0, 1+len(versions.keys)), "mget")
	for _, key := range versions.keys {
		args = append(args, key)
	}
	info, values := redis.NewStringCmd(ctx, "info", "replication"), redis.NewStringSliceCmd(ctx, args...)
	read := redis.NewStringCmd(ctx, "getrange", entry, 0, last)
	pipe := client.Pipeline()
	_ = pipe.BatchProcess(ctx, info, values, read) // it only queues them
	if _, err := pipe.Exec(ctx); err != nil {
		if _, answered := errors.AsType[redis.Error](err); !answered {
			return nil, err
		}
		s.server.noInfo.Store(refused(info.Err()))
		return nil, nil
	}
	_, server, _ := strings.Cut(info.Val(), "master_replid:")
	data, _ := read.Bytes() // its error would have been the pipeline's
	stored := values.Val()
	if len(server) < serverSize || len(data) <= headerSize || string(data[:serverSize]) != server[:serverSize] ||
		!strings.Contains(info.Val(), "role:master") || len(stored) != len(versions.keys) {
		return nil, nil
	}
	for i, place := range versions.plain {
		mark := stored[versions.count()+i]
		if len(mark) != 2*versionSize || mark[versionSize:] != stored[place] {
			return nil, nil
		}
		stored[place] = mark[:versionSize]
	}
	found := &snapshot{versions: stored[:versions.count()], entry: data}
	found.now, _ = s.server.clock.now()
	if found.versions[0] == "" || slices.ContainsFunc(found.versions[1:], func(version string) bool {
		return len(version) != versionSize || version[:serverSize] != server[:serverSize]
	}) {
		return nil, nil
	}
	return found, nil
}

// lookAndMake makes the versions that are missing.
func (s *Store) lookAndMake(ctx context.Context, versions versionKeys, entry string, last int64) (*snapshot, error) {
	var read *redis.StringCmd
	asked, count := time.Now(), versions.count()
	args := func(keys int) []any {
		return []any{keys, token(), firstSequence(), lease.Milliseconds(), versions.places(), len(versions.plain), asked.UnixMilli()}
	}
	replies, err := s.server.runOnEntries(ctx,
		func(apart bool) []call {
			if apart {
				return []call{{fetchScript, versions.keys, args(len(versions.keys))}, {fetchScript, []string{entry}, args(0)}}
			}
			return []call{{fetchScript, append(versions.keys, entry), args(len(versions.keys))}}
		},
		func(pipe redis.Pipeliner) { read = pipe.GetRange(ctx, entry, 0, last) })
	if err != nil {
		return nil, err
	}
	reply := slices.Concat(replies...)
	if len(reply) != count+1 {
		return nil, errReply
	}
	data, _ := read.Bytes() // its error would have been the pipeline's
	now, err := strconv.ParseInt(reply[count], 10, 64)
	if err == nil {
		s.server.clock.set(asked, now)
	}
	if strings.HasPrefix(reply[1], noServerID) {
		s.server.noInfo.Store(true)
	}
	return &snapshot{versions: reply[:count], entry: data, now: now, foreign: err != nil}, nil
}
