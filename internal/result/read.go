package result

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// Formats asks for the formats that pgx's database/sql driver asks for: binary
// for the types that database/sql has a Go type for, text for the rest.
var Formats = func() pgx.QueryResultFormatsByOID {
	formats := pgx.QueryResultFormatsByOID{}
	for _, oid := range []uint32{
		pgtype.BoolOID, pgtype.ByteaOID, pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID,
		pgtype.Float4OID, pgtype.Float8OID, pgtype.OIDOID, pgtype.XIDOID, pgtype.CIDOID,
		pgtype.DateOID, pgtype.TimestampOID, pgtype.TimestamptzOID,
	} {
		formats[oid] = pgtype.BinaryFormatCode
	}
	return formats
}()

// Reader reads the results of one connection, whose types must stay as they are.
type Reader struct {
	builder builder
	page    []byte

	layouts []layout // of the latest kinds of result
	oldest  int      // the one to replace next
}

// layout is what results with the same columns share.
type layout struct {
	fields   []pgconn.FieldDescription
	shape    *shape
	decoders []decoder
}

const maxLayouts = 16

// Read takes rows until they end or fill more than limit bytes, and reports
// whether it stopped for the limit; rows is then still open. With an error it
// returns the rows before it, which may be none.
//
// If the rows turn out to be byte for byte those of likely, Read returns likely
// and decodes nothing. likely may be nil.
func (rd *Reader) Read(rows pgx.Rows, m *pgtype.Map, limit int, likely *Result) (r *Result, more bool, err error) {
	// The columns are known for certain only once the first row has come.
	if more = rows.Next(); rows.Err() != nil {
		return Empty, false, rows.Err()
	}
	var same []string
	if likely != nil && likely.size <= limit && likely.hasColumns(rows.FieldDescriptions()) {
		var n int
		if same, n, more = rd.skipSame(rows, more, likely.pages); !more && n == likely.rows {
			rows.Close()
			return likely, false, rows.Err()
		}
	}
	b, page := rd.start(m, rows.FieldDescriptions()), rd.page[:0]
	defer func() { rd.keep(page) }()
	for _, known := range same {
		if page = append(page, known...); len(page) >= pageSize {
			page, err = page[:0], cmp.Or(err, b.addPage(page))
		}
	}
	for ; more && err == nil; more = rows.Next() {
		cells := rows.RawValues()
		if len(cells) != len(b.columns) {
			err = errDamaged
			break
		}
		if len(cells) == 0 {
			b.rows++
		}
		page = appendCells(page, cells)
		if len(page) >= pageSize || b.size+len(page) > limit {
			if err = b.addPage(page); err != nil {
				break
			}
			if page = page[:0]; b.size > limit {
				return b.finish(), true, nil
			}
		}
	}
	if err == nil {
		err = b.addPage(page)
	}
	if rows.Close(); err == nil {
		err = rows.Err()
	}
	return b.finish(), false, err
}

// hasColumns reports whether r has pages of cells, for just these fields.
func (r *Result) hasColumns(fields []pgconn.FieldDescription) bool {
	return r.packed == nil && len(fields) > 0 && slices.EqualFunc(r.columns, fields, func(c column, f pgconn.FieldDescription) bool {
		return c.oid == f.DataTypeOID && c.modifier == f.TypeModifier && c.format == f.Format && c.name == f.Name
	})
}

// skipSame moves on while the rows are those in pages. It returns that part of
// pages, its number of rows, and whether a further row is at hand.
func (rd *Reader) skipSame(rows pgx.Rows, more bool, pages []string) (same []string, n int, stillMore bool) {
	whole, offset, row := 0, 0, rd.page
	for ; more && whole < len(pages); more = rows.Next() {
		rest := pages[whole][offset:]
		if row = appendCells(row[:0], rows.RawValues()); len(row) == 0 || len(row) > len(rest) || rest[:len(row)] != string(row) {
			break
		}
		if n, offset = n+1, offset+len(row); len(row) == len(rest) {
			whole, offset = whole+1, 0
		}
	}
	if rd.keep(row); offset > 0 {
		return append(pages[:whole:whole], pages[whole][:offset]), n, more
	}
	return pages[:whole], n, more
}

// start returns the builder, with an empty Result for fields.
func (rd *Reader) start(m *pgtype.Map, fields []pgconn.FieldDescription) *builder {
	b := &rd.builder
	for i := range rd.layouts {
		if l := &rd.layouts[i]; slices.Equal(l.fields, fields) {
			b.decodes, b.decoders = l.shape, l.decoders
			b.start(m, newResult(l.shape), 0)
			return b
		}
	}
	b.start(m, describe(m, fields), 0)
	if l := (layout{slices.Clone(fields), b.shape, b.decoders}); len(rd.layouts) < maxLayouts {
		rd.layouts = append(rd.layouts, l)
	} else {
		rd.layouts[rd.oldest], rd.oldest = l, (rd.oldest+1)%maxLayouts
	}
	return b
}

// keep saves the room of an ordinary page for the next result.
func (rd *Reader) keep(page []byte) {
	if cap(page) <= 2*pageSize {
		rd.page = page
	}
}

func appendCells(page []byte, cells [][]byte) []byte {
	for _, c := range cells {
		if c == nil {
			page = append(page, 0)
		} else {
			page = append(binary.AppendUvarint(page, uint64(len(c))+1), c...)
		}
	}
	return page
}
