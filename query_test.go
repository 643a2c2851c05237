package cachedpgx

import (
	"testing"
	"time"

	"github.com/cachedpgx/cachedpgx/hints"
)

func TestWhatAsksForTheCache(t *testing.T) {
	for _, c := range []struct {
		dsn, hint string
		context   *hints.Options
		want      Reason
	}{
		{"", "", nil, BypassNoHint},
		{"cache_ttl=1m cache_failsafe=on", "", nil, BypassNoHint},
		{"", "/* cache failsafe */", nil, NotBypassed},
		{"cache_mode=off", "/* cache */", nil, BypassOff},
		{"cache_mode=all", "", nil, NotBypassed},
		{"cache_mode=all", "/* cache:off failsafe */", nil, BypassOff},
		{"cache_mode=all", "/* cache invalidate:x */", nil, BypassNotARead},
		{"", "", &hints.Options{FailSafe: hints.On}, BypassNoHint},
		{"", "", &hints.Options{TTL: hints.On}, NotBypassed},
		{"", "", &hints.Options{Notify: hints.Off}, BypassNoHint},
		{"", "/* cache:off */", &hints.Options{Refresh: hints.On}, BypassOff},
		{"", "/* cache:off */", &hints.Options{TTL: time.Minute}, NotBypassed},
		{"", "/* cache:1m */", &hints.Options{TTL: hints.Off}, BypassOff},
	} {
		connector, err := openConnector("host=127.0.0.1 port=1 " + c.dsn)
		if err != nil {
			t.Fatal(err)
		}
		if got := connector.policyFor(connector.parse(c.hint+" SELECT 1"), c.context).bypass; got != c.want {
			t.Errorf("%+v gave %v", c, got)
		}
		if err := connector.Close(); err != nil {
			t.Error(err)
		}
	}
}
