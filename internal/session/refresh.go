package session

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/cachedpgx/cachedpgx/internal/statement"
)

// readBack returns the settings named in $1, those that the session has set
// if $2, with all that a database or role gives or has given it if $5, its
// temporary relations if $3, and a row if user $4 may start with a role.
// Custom settings do not show in pg_settings, so they can only be asked for by name.
const readBack = `
SELECT 's', name, pg_catalog.current_setting(name, true)
FROM pg_catalog.json_array_elements_text($1::pg_catalog.json) AS name
UNION ALL
SELECT 's', pg_catalog.lower(name), pg_catalog.current_setting(name)
FROM pg_catalog.pg_settings
WHERE $2::bool AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')
  AND (source = 'session' OR $5::bool AND context = 'user' AND (
    source IN ('global', 'database', 'user', 'database user') OR name IN (
      SELECT pg_catalog.split_part(given, '=', 1) FROM pg_catalog.pg_db_role_setting, pg_catalog.unnest(setconfig) given)))
UNION ALL
SELECT 't', relname::text, ''
FROM pg_catalog.pg_class
WHERE $3::bool AND pg_catalog.pg_my_temp_schema() <> 0 AND relnamespace = pg_catalog.pg_my_temp_schema()
UNION ALL
SELECT 'r', '', ''
FROM pg_catalog.pg_db_role_setting, pg_catalog.unnest(setconfig) setting
WHERE setting LIKE 'role=%' AND (setrole = 0 OR pg_catalog.pg_get_userbyid(setrole) = $4)`

// Refresh reads back what is stale, from a connection that was opened with
// config and whose transaction, if it has one, has set nothing.
func (s *Session) Refresh(ctx context.Context, conn *pgconn.PgConn, config *pgconn.Config) error {
	names := slices.AppendSeq([]string{}, maps.Keys(s.stale))
	if s.staleAll {
		names = append(names, statement.Role, statement.Authorization)
		for name := range s.values {
			if isCustom(name) || !s.resetsToNew() {
				names = append(names, name)
			}
		}
		if !s.resetsToNew() { // it may lack what new connections have
			names = append(names, statement.SearchPath, "timezone")
		}
	}
	list, err := json.Marshal(names)
	if err != nil {
		return fmt.Errorf("reading the session's state: %w", err)
	}
	flag := func(set bool) []byte { return strconv.AppendBool(nil, set) }
	params := [][]byte{list, flag(s.staleAll), flag(s.staleTmp), []byte(config.User), flag(s.aged)}
	result := conn.ExecParams(ctx, readBack, params, nil, nil, nil).Read()
	if result.Err != nil {
		return result.Err
	}

	if s.staleAll {
		s.values = nil
	}
	if s.staleTmp {
		s.temporary = nil
	}
	s.stale, s.staleAll, s.staleTmp, s.scope = nil, false, false, nil
	// Where a new session has a role, having none is a difference too.
	startsWithRole := !s.resetsToNew() || config.RuntimeParams[statement.Role] != "" ||
		strings.Contains(config.RuntimeParams["options"], statement.Role) ||
		slices.ContainsFunc(result.Rows, func(row [][]byte) bool { return row[0][0] == 'r' })
	for _, row := range result.Rows {
		name, value := string(row[1]), string(row[2])
		switch {
		case row[0][0] == 't':
			s.temporary = append(s.temporary, name)
		case row[0][0] == 'r':
		case row[2] == nil,
			name == statement.Authorization && value == config.User && s.resetsToNew(),
			name == statement.Role && value == "none" && !startsWithRole:
			s.unset(name)
		default:
			s.set(name, value)
		}
	}
	return nil
}
