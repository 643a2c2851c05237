// Package sqlcmodel is the code that sqlc generates for queries.sql.
package sqlcmodel

import _ "embed" // for the schema

//go:generate go run github.com/sqlc-dev/sqlc/cmd/sqlc@v1.31.1 generate

// Schema creates the table that the queries use.
//
//go:embed schema.sql
var Schema string
