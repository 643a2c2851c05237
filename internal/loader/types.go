package loader

import (
	"context"
	"time"

	"github.com/cachedpgx/cachedpgx/internal/result"
)

// adoptTypes gives Types the type map that the user's AfterConnect sets up, by
// opening a connection for that alone. It does nothing once it has succeeded.
func (l *Loader) adoptTypes(ctx context.Context) error {
	if l.typesSettled() {
		return nil
	}
	select {
	case l.adopting <- struct{}{}:
		defer func() { <-l.adopting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if l.typesSettled() {
		return nil
	}
	conn, err := l.source.Connect(ctx)
	if err != nil {
		return err
	}
	_ = conn.Close(ctx) // only its types are wanted
	l.Types.Adopt(conn.TypeMap())
	return nil
}

func (l *Loader) typesSettled() bool { return l.source.AfterConnect == nil || l.Types.Adopted() }

// Codec stores results for other processes, and reads theirs.
type Codec struct {
	result.Codec
	loader *Loader
}

// Codec returns the codec that decodes as the loader's connections do.
func (l *Loader) Codec() Codec { return Codec{result.Codec{Types: &l.Types}, l} }

const (
	adoptTimeout      = time.Second
	adoptPauseSeconds = 5
)

// Decode implements cache.Codec. Until PostgreSQL has been reached once, it
// makes do with pgx's standard types.
func (c Codec) Decode(data []byte) (*result.Result, error) {
	if l := c.loader; !l.typesSettled() && time.Now().Unix() >= l.nextTry.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), adoptTimeout)
		defer cancel()
		if l.adoptTypes(ctx) != nil {
			l.nextTry.Store(time.Now().Unix() + adoptPauseSeconds)
		}
	}
	return c.Codec.Decode(data)
}
