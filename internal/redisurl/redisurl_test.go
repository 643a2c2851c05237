package redisurl

import (
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"
)

func TestURLForms(t *testing.T) {
	for url, want := range map[string]string{
		"redis://u:p%40@127.0.0.1:1/2":                              "single 127.0.0.1:1 u p@ 2 false",
		"REDISS://127.0.0.1":                                        "single 127.0.0.1:6379   0 true",
		"unix:///tmp/none.sock?db=3":                                "single /tmp/none.sock   3 false",
		"redis+cluster://u:p@127.0.0.1:1,127.0.0.2:2":               "cluster [127.0.0.1:1 127.0.0.2:2] u p",
		"redis://127.0.0.1:1?addr=127.0.0.2:2":                      "cluster [127.0.0.1:1 127.0.0.2:2]  ",
		"redis+sentinel://u:p@127.0.0.1:1,127.0.0.2:2/main/4":       "single FailoverClient u p 4 false",
		"rediss://:p@127.0.0.1:1?master_name=m&sentinel_password=s": "single FailoverClient  p 0 true",
	} {
		client, err := NewClient(url)
		if err != nil {
			t.Errorf("%s: %v", url, err)
			continue
		}
		var got string
		switch c := client.(type) {
		case *redis.Client:
			o := c.Options()
			got = fmt.Sprint("single ", o.Addr, " ", o.Username, " ", o.Password, " ", o.DB, " ", o.TLSConfig != nil)
		case *redis.ClusterClient:
			got = fmt.Sprint("cluster ", c.Options().Addrs, " ", c.Options().Username, " ", c.Options().Password)
		}
		if err := client.Close(); err != nil || got != want {
			t.Errorf("%s gave %q, %v", url, got, err)
		}
	}
}
