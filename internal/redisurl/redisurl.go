// Package redisurl makes a Redis client of a URL, for a single server, Sentinel
// or Cluster. docs/redis.md lists the forms.
package redisurl

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// protocol is RESP2, with which go-redis need not look for pushed messages before each reply.
const protocol = 2

// NewClient returns a client that gives up when it is told to: the cache has
// its own timeouts, breakers and retries. Its errors never show the URL, which
// may hold a password.
func NewClient(rawURL string) (redis.UniversalClient, error) {
	u, topology, err := splitURL(rawURL)
	if err != nil {
		return nil, err
	}
	switch topology {
	case "cluster":
		o, err := redis.ParseClusterURL(u.String())
		if err != nil {
			return nil, hideURL(err)
		}
		o.ContextTimeoutEnabled, o.DialerRetries, o.MaintNotificationsConfig = true, 1, noMaintenanceNotices()
		o.Protocol = cmp.Or(o.Protocol, protocol)
		if o.TLSConfig != nil {
			o.TLSConfig.ServerName = "" // each node is checked under its own name
		}
		return redis.NewClusterClient(o), nil
	case "sentinel":
		o, err := redis.ParseFailoverURL(u.String())
		if err != nil {
			return nil, hideURL(err)
		}
		if o.MasterName == "" || o.RouteByLatency || o.RouteRandomly || o.ReplicaOnly {
			return nil, errors.New("redis: a Sentinel URL needs master_name, and cannot send commands to replicas")
		}
		o.ContextTimeoutEnabled, o.DialerRetries = true, 1
		o.Protocol = cmp.Or(o.Protocol, protocol)
		if o.TLSConfig != nil {
			o.TLSConfig.ServerName = ""
		}
		return redis.NewFailoverClient(o), nil
	}
	o, err := redis.ParseURL(u.String())
	if err != nil {
		return nil, hideURL(err)
	}
	o.ContextTimeoutEnabled, o.DialerRetries, o.MaintNotificationsConfig = true, 1, noMaintenanceNotices()
	o.Protocol = cmp.Or(o.Protocol, protocol)
	return redis.NewClient(o), nil
}

// noMaintenanceNotices keeps go-redis from relaxing its timeouts when a server asks.
func noMaintenanceNotices() *maintnotifications.Config {
	return &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
}

// splitURL takes the topology out of a URL, and puts the rest as go-redis wants
// it: further hosts, and the name of a Sentinel's master, as parameters.
func splitURL(rawURL string) (u *url.URL, topology string, err error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(rawURL), "://")
	scheme, topology, _ = strings.Cut(strings.ToLower(scheme), "+")
	if scheme != "redis" && scheme != "rediss" && (scheme != "unix" || topology != "") ||
		topology != "" && topology != "cluster" && topology != "sentinel" {
		return nil, "", errors.New("redis: the URL must start with redis://, rediss://, unix://, redis+sentinel:// or redis+cluster://")
	}
	end := strings.IndexAny(rest+"/", "/?#")
	start := strings.LastIndexByte(rest[:end], '@') + 1
	hosts := strings.Split(rest[start:end], ",")
	if u, err = url.Parse(scheme + "://" + rest[:start] + hosts[0] + rest[end:]); err != nil || strings.Contains(u.Path+u.Fragment, "@") {
		return nil, "", errors.New("redis: the URL is malformed (percent-encode special characters in a password)")
	}

	query := u.Query()
	if len(hosts) > 1 {
		query["addr"] = append(query["addr"], hosts[1:]...)
	}
	if topology == "sentinel" && !query.Has("master_name") {
		master, database, _ := strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
		query.Set("master_name", master)
		u.Path = "/" + database
	}
	switch {
	case topology != "":
	case query.Has("master_name"):
		topology = "sentinel"
	case query.Has("addr"):
		topology = "cluster"
	}
	if topology == "sentinel" {
		// Credentials before the @ are the data's, as in every other form.
		sentinel := url.UserPassword(query.Get("sentinel_username"), query.Get("sentinel_password"))
		query.Del("sentinel_username")
		query.Del("sentinel_password")
		if password, _ := u.User.Password(); u.User != nil {
			query.Set("username", u.User.Username())
			query.Set("password", password)
		}
		u.User = sentinel
	}
	u.RawQuery = query.Encode()
	return u, topology, nil
}

// hideURL keeps go-redis's complaint about an option, which names no secret,
// and drops any that may quote the URL.
func hideURL(err error) error {
	if _, quotes := errors.AsType[*url.Error](err); quotes || strings.Contains(err.Error(), "@") {
		return errors.New("redis: the URL is malformed")
	}
	return fmt.Errorf("%w (in the URL)", err)
}
