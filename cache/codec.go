package cache

import (
	"fmt"

	"github.com/vmihailenco/msgpack/v5"
)

// Codec turns values into bytes and back. It must be safe for concurrent use,
// and changing a decoded value must not change data. Nothing else changes data,
// so Decode may keep it.
type Codec[V any] interface {
	Encode(value V) ([]byte, error)
	Decode(data []byte) (V, error)
}

type msgpackCodec[V any] struct{}

func (msgpackCodec[V]) Encode(value V) ([]byte, error) { return msgpack.Marshal(value) }

func (msgpackCodec[V]) Decode(data []byte) (V, error) {
	var value V
	err := msgpack.Unmarshal(data, &value)
	return value, err
}

// decode survives a Codec that panics on bytes which it did not write.
func (c *Cache[V]) decode(data []byte) (value V, err error) {
	defer func() {
		if recovered := recover(); recovered != nil {
			err = fmt.Errorf("the codec panicked: %v", recovered)
		}
	}()
	return c.config.Codec.Decode(data)
}

// encoding encodes a value at most once, however many need the bytes.
type encoding[V any] struct {
	codec Codec[V]
	value V
	data  []byte
	err   error
}

func (enc *encoding[V]) bytes() ([]byte, error) {
	if enc.data == nil && enc.err == nil {
		if enc.data, enc.err = enc.codec.Encode(enc.value); enc.err != nil {
			enc.err = fmt.Errorf("cache: encoding the value: %w", enc.err)
		} else if enc.data == nil {
			enc.data = []byte{}
		}
	}
	return enc.data, enc.err
}

// fill puts a value into e, in the form that o asks for, and adds its size.
func (c *Cache[V]) fill(e *entry[V], enc *encoding[V], o *Options) error {
	e.cloned = o.Clone
	size := o.Size
	switch {
	case !o.Clone:
		e.value = enc.value
	case c.config.Clone != nil:
		e.value = c.config.Clone(enc.value)
	default:
		data, err := enc.bytes()
		if err != nil {
			return err
		}
		e.encoded, size = data, cap(data)
	}
	if size == 0 && c.config.Size != nil {
		size = c.config.Size(enc.value)
	} else if size == 0 {
		data, err := enc.bytes()
		if err != nil {
			return fmt.Errorf("%w (set Config.Size to cache values that cannot be encoded)", err)
		}
		size = len(data)
	}
	e.size += int64(max(size, 0) + len(e.validator))
	return nil
}

// valueOf returns e's value for one reader. A reader that asks for a copy
// gets one even if the entry was stored without Options.Clone.
func (c *Cache[V]) valueOf(e *entry[V], o *Options) (V, error) {
	if !e.cloned && !o.Clone {
		return e.value, nil
	}
	if c.config.Clone != nil {
		return c.config.Clone(e.value), nil
	}
	enc := encoding[V]{codec: c.config.Codec, value: e.value, data: e.encoded}
	data, err := enc.bytes()
	if err != nil {
		var zero V
		return zero, err
	}
	value, err := c.decode(data)
	if err != nil {
		err = fmt.Errorf("cache: decoding the value: %w", err)
	}
	return value, err
}
