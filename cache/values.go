package cache

import (
	"bytes"
	"fmt"
	"reflect"

	"github.com/xacache/xacache/internal/codec"
)

// values is how a cache copies, compares, measures and encodes its values.
type values[V any] struct {
	clone    func(V) (V, error) // nil if a value is handed on as it is
	equal    func(a, b V) bool
	encode   func(V) ([]byte, error)
	decode   func([]byte) (V, error)
	schema   string
	nilCheck func(V) bool
	bytes    func(V) int
	maxBytes int
	measured bool
}

func newValues[K comparable, V any](config *Config[K, V]) (*values[V], error) {
	v := &values[V]{
		nilCheck: codec.NilCheck[V](), bytes: codec.Sizer[V](), maxBytes: config.MaxValueBytes, measured: !config.ByReference,
	}
	builtIn, err := codec.For[V]()
	switch {
	case config.Codec != nil:
		v.useCodec(config.Codec)
		if v.schema = "by codec"; err == nil {
			v.schema = fmt.Sprintf("%x by codec", builtIn.Fingerprint())
		}
	case err == nil:
		v.clone, v.equal, v.decode = builtIn.Clone, builtIn.Equal, contained(builtIn.Decode)
		v.encode = func(value V) ([]byte, error) { return builtIn.Append(nil, value) }
		v.schema = fmt.Sprintf("%x", builtIn.Fingerprint())
	case config.ByReference && !config.encodes():
		v.equal = func(a, b V) bool { return reflect.DeepEqual(a, b) }
	default:
		return nil, err
	}
	if config.ByReference || codec.Immutable[V]() {
		v.clone = nil
	}
	return v, nil
}

func (v *values[V]) useCodec(c Codec[V]) {
	v.encode, v.decode = c.Encode, contained(c.Decode)
	v.clone = func(value V) (V, error) {
		data, err := v.encode(value)
		if err != nil {
			return value, err
		}
		return v.decode(data)
	}
	v.equal = func(a, b V) bool {
		first, firstErr := v.encode(a)
		second, secondErr := v.encode(b)
		return firstErr == nil && secondErr == nil && bytes.Equal(first, second)
	}
}

// contained turns a decoder's panic into an error, since it may be running in the background.
func contained[V any](decode func([]byte) (V, error)) func([]byte) (V, error) {
	return func(data []byte) (value V, err error) {
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("the decoder panicked: %v", cause)
			}
		}()
		return decode(data)
	}
}

func (v *values[V]) isNil(value V) bool { return v.nilCheck != nil && v.nilCheck(value) }

// accept checks a value on its way in, and returns the one to keep.
func (v *values[V]) accept(value V) (V, error) {
	if v.isNil(value) {
		return value, fmt.Errorf("%w: the value is nil; use Remove", ErrInvalid)
	}
	if v.measured {
		if err := v.checkSize(v.bytes(value)); err != nil {
			return value, err
		}
	}
	return v.copy(value)
}

func (v *values[V]) checkSize(size int) error {
	if size > v.maxBytes {
		return fmt.Errorf("%w: the value has %d bytes; raise Config.MaxValueBytes from %d", ErrLimit, size, v.maxBytes)
	}
	return nil
}

func (v *values[V]) copy(value V) (V, error) {
	if v.clone == nil {
		return value, nil
	}
	copied, err := v.clone(value)
	if err != nil {
		var zero V
		return zero, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return copied, nil
}

func (v *values[V]) encodeWithinLimit(value V) ([]byte, error) {
	data, err := v.encode(value)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return data, v.checkSize(len(data))
}
