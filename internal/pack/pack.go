// Package pack writes and reads the stored formats: a format version followed
// by a fixed sequence of msgpack values. Reading never trusts a length, so
// damaged input costs no more memory than a small multiple of its own size.
package pack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/tinylib/msgp/msgp"
)

// Writer appends values to a buffer.
type Writer struct{ data []byte }

// NewWriter starts a value of the given format version, with room for size bytes.
func NewWriter(format, size int) *Writer {
	return &Writer{msgp.AppendUint(make([]byte, 0, size), uint(format))}
}

// Int writes an integer, in the shortest form.
func (w *Writer) Int(n int64) {
	if n >= 0 {
		w.data = msgp.AppendUint64(w.data, uint64(n))
	} else {
		w.data = msgp.AppendInt64(w.data, n)
	}
}

// Bool writes a truth value.
func (w *Writer) Bool(b bool) { w.data = msgp.AppendBool(w.data, b) }

// Len starts an array of n items.
func (w *Writer) Len(n int) { w.data = msgp.AppendArrayHeader(w.data, uint32(n)) }

// String writes s as binary data: it need not be UTF-8.
func (w *Writer) String(s string) {
	w.data = append(msgp.AppendBytesHeader(w.data, uint32(len(s))), s...)
}

// Bytes writes binary data.
func (w *Writer) Bytes(b []byte) { w.data = msgp.AppendBytes(w.data, b) }

// Strings writes an array of strings.
func (w *Writer) Strings(list []string) {
	w.Len(len(list))
	for _, s := range list {
		w.String(s)
	}
}

// Done returns what was written.
func (w *Writer) Done() []byte { return w.data }

// Reader reads what a Writer wrote. After an error every method returns a
// zero value, and Done reports the error.
type Reader struct {
	data, rest []byte
	err        error
	head       string // a copy of the start of data, which strings point into
}

// headSize covers the names in most records and results.
const headSize = 512

// NewReader starts to read data, which must be of the given format version.
func NewReader(format int, data []byte) Reader {
	r := Reader{data: data, rest: data}
	if got := r.Int(); r.err == nil && got != int64(format) {
		r.err = fmt.Errorf("format version %d is not known (this release reads %d)", got, format)
	}
	return r
}

func read[T bool | uint32 | int64 | []byte](r *Reader, decode func([]byte) (T, []byte, error)) (value T) {
	if r.err == nil {
		if value, r.rest, r.err = decode(r.rest); r.err != nil {
			var zero T
			return zero
		}
	}
	return value
}

// Int reads an integer.
func (r *Reader) Int() int64 { return read(r, msgp.ReadInt64Bytes) }

// Bool reads a truth value.
func (r *Reader) Bool() bool { return read(r, msgp.ReadBoolBytes) }

// Len reads the length of an array.
func (r *Reader) Len() int {
	n := read(r, msgp.ReadArrayHeaderBytes)
	if int64(n) > int64(len(r.rest)) {
		r.err = io.ErrUnexpectedEOF
		return 0
	}
	return int(n)
}

// Bytes reads binary data without copying it.
func (r *Reader) Bytes() []byte {
	data := read(r, msgp.ReadBytesZC)
	return data[:len(data):len(data)]
}

// String reads a string. Those near the start share their memory, so one that
// is kept for long should be cloned.
func (r *Reader) String() string {
	text := r.Bytes()
	end := len(r.data) - len(r.rest)
	if end > headSize || len(text) == 0 {
		return string(text)
	} else if r.head == "" {
		r.head = string(r.data[:min(len(r.data), headSize)])
	}
	return r.head[end-len(text) : end]
}

// Strings reads an array of strings.
func (r *Reader) Strings() []string {
	n := r.Len()
	if n == 0 {
		return nil
	}
	list := make([]string, 0, min(n, 16))
	for ; n > 0 && r.err == nil; n-- {
		list = append(list, r.String())
	}
	return list
}

// Err returns the first error so far.
func (r *Reader) Err() error { return r.err }

// Done returns the first error, or one if data is left over.
func (r *Reader) Done() error {
	if r.err == nil && len(r.rest) > 0 {
		return errors.New("unexpected data after the end")
	}
	return r.err
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(context string, data []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(context), castagnoli), castagnoli, data)
}

// Seal appends a checksum of context and data.
func Seal(context string, data []byte) []byte {
	return binary.BigEndian.AppendUint32(data, checksum(context, data))
}

// Unseal checks and removes what Seal appended.
func Unseal(context string, sealed []byte) ([]byte, error) {
	end := len(sealed) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(sealed[end:]) != checksum(context, sealed[:end]) {
		return nil, errors.New("the checksum is wrong: the value is damaged or not ours")
	}
	return sealed[:end], nil
}
