// Package schema describes the entity that the test of ent uses.
package schema

import (
	"entgo.io/ent"
	"entgo.io/ent/schema/field"
)

// Product is something for sale.
type Product struct{ ent.Schema }

// Fields implements ent.Interface.
func (Product) Fields() []ent.Field {
	return []ent.Field{field.String("name"), field.Int("price")}
}
