package result

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/cachedpgx/cachedpgx/internal/pack"
)

// A raw Result is for pgx's own interface, where only the caller's destination
// says how a cell is to be decoded. It has pages and no values, and is read with
// a Cursor.

// rawFormat is the version of a raw Result's stored form. docs/formats.md describes it.
const rawFormat = 2

var recentRawShapes [256]atomic.Pointer[shape]

// rawResultOf is resultOf for a raw Result.
func rawResultOf(fields []pgconn.FieldDescription) *Result {
	var hash uint64
	for _, f := range fields {
		hash = hash*31 + hashName(f.Name) + uint64(f.TableOID)
	}
	recent := &recentRawShapes[hash%uint64(len(recentRawShapes))]
	r := &Result{shape: recent.Load(), size: resultOverhead}
	if r.shape != nil && slices.Equal(r.fields, fields) {
		return r
	}
	r.shape, r.size = &shape{raw: true, fields: slices.Clone(fields)}, r.size+shapeOverhead
	for i, f := range fields {
		r.fields[i].Name, r.size = strings.Clone(f.Name), r.size+columnOverhead+len(f.Name)
	}
	recent.Store(r.shape)
	return r
}

// ReadRaw is Read for a raw Result.
func (rd *Reader) ReadRaw(rows pgx.Rows, limit int) (r *Result, more bool, err error) {
	if more = rows.Next(); !more && len(rows.FieldDescriptions()) == 0 && rows.Err() != nil {
		return Empty, false, rows.Err()
	}
	r = rawResultOf(rows.FieldDescriptions())
	page := rd.page[:0]
	addPage := func() {
		if len(page) > 0 {
			r.keepPage(page)
			page = page[:0]
		}
	}
	defer func() { rd.keep(page) }()
	for ; more; more = rows.Next() {
		cells := rows.RawValues()
		if len(cells) != len(r.fields) {
			err = errDamaged
			break
		}
		if page, r.rows = appendCells(page, cells), r.rows+1; len(page) >= pageSize || r.size+len(page) > limit {
			if addPage(); r.size > limit {
				return r, true, nil
			}
		}
	}
	addPage()
	if rows.Close(); err == nil {
		err = rows.Err()
	}
	return r, false, err
}

// readable reports whether m can scan a raw Result as the connection that loaded it could.
func (r *Result) readable(m *pgtype.Map) bool {
	return !slices.ContainsFunc(r.fields, func(f pgconn.FieldDescription) bool {
		return f.Format != pgtype.TextFormatCode && m.FormatCodeForOID(f.DataTypeOID) != f.Format
	})
}

func encodeRaw(r *Result) []byte {
	w := pack.NewWriter(rawFormat, r.size+32*len(r.fields))
	w.Int(int64(r.Traits))
	w.Len(len(r.fields))
	for _, f := range r.fields {
		w.Len(7)
		w.String(f.Name)
		for _, n := range [...]int64{
			int64(f.TableOID), int64(f.TableAttributeNumber), int64(f.DataTypeOID), int64(f.DataTypeSize), int64(f.TypeModifier), int64(f.Format),
		} {
			w.Int(n)
		}
	}
	w.Int(int64(r.rows))
	w.Strings(r.pages)
	return w.Done()
}

func decodeRaw(data []byte) (*Result, error) {
	in := pack.NewReader(rawFormat, data)
	traits, width := uint64(in.Int()), in.Len()
	if width > maxColumns {
		return nil, errDamaged
	}
	fields := make([]pgconn.FieldDescription, 0, 16)
	for range width {
		if in.Len() != 7 {
			return nil, errDamaged
		}
		fields = append(fields, pgconn.FieldDescription{
			Name: in.String(), TableOID: uint32(in.Int()), TableAttributeNumber: uint16(in.Int()),
			DataTypeOID: uint32(in.Int()), DataTypeSize: int16(in.Int()), TypeModifier: int32(in.Int()), Format: int16(in.Int()),
		})
	}
	r := rawResultOf(fields)
	r.rows, r.Traits = int(in.Int()), traits
	cells := 0
	for count := in.Len(); count > 0 && in.Err() == nil; count-- {
		page := in.Bytes()
		for rest := page; len(rest) > 0; cells++ {
			start, length, ok := cell(rest)
			if !ok {
				return nil, errDamaged
			}
			rest = rest[start+max(length, 0):]
		}
		if len(page) == 0 || width == 0 || cells%width != 0 {
			return nil, errDamaged
		}
		r.keepPage(page)
	}
	if err := in.Done(); err != nil {
		return nil, err
	} else if r.rows < 0 || width > 0 && cells/width != r.rows {
		return nil, errDamaged
	}
	return r, nil
}
