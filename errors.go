package cachedpgx

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/logs"
	"github.com/cachedpgx/cachedpgx/internal/pool"
	"github.com/cachedpgx/cachedpgx/internal/result"
)

// The SQLSTATEs that the driver acts on.
const (
	classAuthentication   = "28"
	insufficientPrivilege = "42501"
	tooManyConnections    = "53300"
)

// loadError carries a load's failure through the cache. Callers get what is inside.
type loadError struct {
	err    error
	rows   *result.Result // those that came before the error
	bypass Reason         // the read is to run on its caller's connection instead
}

func (e *loadError) Error() string { return e.err.Error() }
func (e *loadError) Unwrap() error { return e.err }

// LogValue implements slog.LogValuer.
func (e *loadError) LogValue() slog.Value { return slog.StringValue(e.discreet().Error()) }

// discreet returns an error that tells the kind of failure and quotes no data,
// as the messages of PostgreSQL and pgx may.
func (e *loadError) discreet() error {
	_, connecting := errors.AsType[*pgconn.ConnectError](e.err)
	_, network := errors.AsType[net.Error](e.err)
	switch code := pool.SQLState(e.err); {
	case e.bypass != NotBypassed && code == "":
		return errors.New("not cached: " + e.bypass.Explanation())
	case code != "" && !connecting:
		return errors.New("PostgreSQL answered with SQLSTATE " + code)
	case connecting, network, errors.Is(e.err, io.ErrUnexpectedEOF), errors.Is(e.err, context.Canceled), errors.Is(e.err, pgconn.ErrConnClosed):
		return e.err
	}
	return fmt.Errorf("an error of type %T", e.err)
}

// callersError returns a load's error as pgx gave it. Several callers may get
// it, so each has a PgError of its own.
func callersError(err error) error {
	if err == nil {
		return nil
	}
	if failure, ok := errors.AsType[*loadError](err); ok {
		err = failure.err
	}
	if pgErr, ok := err.(*pgconn.PgError); ok { //nolint:errorlint // a wrapper cannot be copied
		own := *pgErr
		return &own
	}
	return err
}

func (c *Connector) failSafeOn(err error) bool {
	if failure, ok := errors.AsType[*loadError](err); ok && failure.bypass != NotBypassed {
		return false
	}
	if rule := c.config.FailSafeOn; rule != nil {
		return rule(callersError(err))
	}
	code := pool.SQLState(err)
	return code != insufficientPrivilege && !strings.HasPrefix(code, classAuthentication)
}

func (c *Connector) logCatalogFailure(err error) {
	c.log.Log(c.config.LogLevels.Background,
		"cachedpgx: the catalog cannot be read; reads bypass the cache and writes invalidate everything", logs.Err(&loadError{err: err}))
}
