// Package integration tests cachedpgx against real PostgreSQL, Redis and
// PgBouncer servers, with plain pgx as the oracle. It is a module of its own so
// that the library does not depend on what the tests need.
package integration
