package watch

import (
	"encoding/json"
	"errors"

	"github.com/cachedpgx/cachedpgx/internal/tags"
)

// Channel is the name under which changes are announced.
const Channel = "cachedpgx_watch"

// NoticeFormat is the version of a notification's payload.
const NoticeFormat = 1

// Notice is the payload of a notification.
type Notice struct {
	Version int `json:"v"`
	// DDL is set if anything may have changed.
	DDL    bool   `json:"ddl,omitempty"`
	Schema string `json:"schema,omitempty"`
	Table  string `json:"table,omitempty"`
	// If the change is small, Key names the columns of the primary key, and
	// Slots the rows.
	Key   []string    `json:"key,omitempty"`
	Slots []tags.Slot `json:"slots,omitempty"`
}

var errMalformed = errors.New("a notification on channel " + Channel + " is malformed")

// parseNotice takes a notice of a later format to mean that anything has changed.
func parseNotice(payload string) (Notice, error) {
	var n Notice
	err := json.Unmarshal([]byte(payload), &n)
	switch {
	case n.Version > NoticeFormat:
		return Notice{Version: n.Version, DDL: true}, nil
	case err != nil || n.Version != NoticeFormat || !n.DDL && (n.Schema == "" || n.Table == ""):
		return Notice{}, errMalformed
	}
	return n, nil
}
