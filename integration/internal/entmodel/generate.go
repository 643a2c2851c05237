// Package entmodel is the code that ent generates for package schema.
package entmodel

//go:generate go run -mod=mod entgo.io/ent/cmd/ent generate ./schema
