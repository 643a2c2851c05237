package result

import (
	"math"
	"reflect"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

// ColumnTypeDatabaseTypeName implements driver.RowsColumnTypeDatabaseTypeName.
func (r *Rows) ColumnTypeDatabaseTypeName(i int) string {
	return strings.ToUpper(r.result.columns[i].typeName)
}

// The type modifiers of some types count a header of four bytes.
const modifierOffset = 4

// ColumnTypeLength implements driver.RowsColumnTypeLength.
func (r *Rows) ColumnTypeLength(i int) (int64, bool) {
	c := r.result.columns[i]
	limit := int64(c.modifier)
	switch c.oid {
	case pgtype.VarcharOID, pgtype.BPCharOID:
		limit -= modifierOffset
	case pgtype.VarbitOID:
	case pgtype.TextOID, pgtype.ByteaOID:
		return math.MaxInt64, true
	default:
		return 0, false
	}
	if c.modifier < 0 {
		return math.MaxInt64, true
	}
	return limit, true
}

// ColumnTypePrecisionScale implements driver.RowsColumnTypePrecisionScale.
func (r *Rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	c := r.result.columns[i]
	switch c.oid {
	case pgtype.NumericOID:
		if c.modifier < 0 {
			return 0, 0, false
		}
		packed := uint32(c.modifier - modifierOffset)
		return int64(packed >> 16), int64(uint16(packed)), true
	case pgtype.TimestampOID, pgtype.TimestamptzOID, pgtype.TimeOID, pgtype.TimetzOID, pgtype.IntervalOID:
		// The low half is the digits of a second, or all ones for microseconds.
		if digits := uint16(c.modifier); digits != math.MaxUint16 {
			return 0, int64(digits), true
		}
		return 0, 6, true
	}
	return 0, 0, false
}

var scanTypes = map[uint32]reflect.Type{
	pgtype.BoolOID:        reflect.TypeFor[bool](),
	pgtype.ByteaOID:       reflect.TypeFor[[]byte](),
	pgtype.Int2OID:        reflect.TypeFor[int16](),
	pgtype.Int4OID:        reflect.TypeFor[int32](),
	pgtype.Int8OID:        reflect.TypeFor[int64](),
	pgtype.Float4OID:      reflect.TypeFor[float32](),
	pgtype.Float8OID:      reflect.TypeFor[float64](),
	pgtype.NumericOID:     reflect.TypeFor[float64](),
	pgtype.DateOID:        reflect.TypeFor[time.Time](),
	pgtype.TimestampOID:   reflect.TypeFor[time.Time](),
	pgtype.TimestamptzOID: reflect.TypeFor[time.Time](),
}

// ColumnTypeScanType implements driver.RowsColumnTypeScanType.
func (r *Rows) ColumnTypeScanType(i int) reflect.Type {
	if t, ok := scanTypes[r.result.columns[i].oid]; ok {
		return t
	}
	return reflect.TypeFor[string]()
}
