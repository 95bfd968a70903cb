package cache

import (
	"errors"
	"fmt"
	"math"
	"reflect"

	"github.com/xacache/xacache/internal/codec"
)

// values is how a cache copies, compares, measures and encodes its values.
type values[V any] struct {
	copier *codec.Copier[V]   // nil if a value is handed on as it is
	clone  func(V) (V, error) // likewise

	same        func(a, b V) bool
	encodeValue func(value V, limit int) ([]byte, error) // nil if the type has no encoding
	decodeValue func([]byte) (V, error)

	// schema identifies what the built-in codec sees of V, and layout what only a marshaler or a Codec does.
	// The layout is zero if there is no such part.
	schema string
	layout uint64

	nilCheck func(V) bool
	bytes    func(V) int
	maxBytes int
	measured bool
}

func newValues[K comparable, V any](config *Config[K, V]) (*values[V], error) {
	v := &values[V]{
		nilCheck: codec.NilCheck[V](), bytes: codec.Sizer[V](), maxBytes: config.MaxValueBytes, measured: !config.ByReference,
	}
	var roundTrip func(V) (V, error)
	builtIn, builtInErr := codec.For[V]()
	switch {
	case config.Codec != nil:
		user, err := newCheckedCodec(config.Codec)
		if err != nil {
			return nil, err
		}
		v.same, v.encodeValue, v.decodeValue, roundTrip = user.same, user.encode, user.decode, user.roundTrip
		if v.schema, v.layout = "by codec", codec.LayoutOf[V](); builtInErr == nil {
			v.schema = fmt.Sprintf("%x by codec", builtIn.Fingerprint())
		}
	case builtInErr == nil:
		v.same, v.decodeValue, roundTrip = builtIn.Equal, builtIn.Decode, builtIn.RoundTrip
		v.encodeValue = func(value V, limit int) ([]byte, error) { return builtIn.AppendWithin(nil, value, limit) }
		v.schema, v.layout = fmt.Sprintf("%x", builtIn.Fingerprint()), builtIn.Layout()
	case config.ByReference && !config.encodes():
		v.same = func(a, b V) bool { return reflect.DeepEqual(a, b) }
	default:
		return nil, builtInErr
	}
	if !config.ByReference && !codec.Immutable[V]() {
		v.copier = codec.NewCopier(roundTrip)
		v.clone, v.bytes = v.copier.Copy, v.copier.Size
	}
	return v, nil
}

func (v *values[V]) isNil(value V) bool { return v.nilCheck != nil && v.nilCheck(value) }

// accept checks a value on its way in, and returns the one to keep.
func (v *values[V]) accept(value V) (kept V, err error) {
	size := 0
	switch {
	case v.isNil(value):
		return kept, fmt.Errorf("%w: the value is nil; use Remove", ErrInvalid)
	case v.copier != nil:
		if value, size, err = v.copier.Keep(value, v.maxBytes); err != nil {
			return kept, fmt.Errorf("%w: %w", ErrInvalid, err)
		}
	case v.measured:
		size = v.bytes(value)
	}
	if size > v.maxBytes {
		return kept, fmt.Errorf("%w: the value has %d bytes or more; raise Config.MaxValueBytes from %d", ErrLimit, size, v.maxBytes)
	}
	return value, nil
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

// lend returns a kept value for a marshaler or a Codec to work on. That is a copy if the value has unexported
// state, which they may update while a reader is copying it.
func (v *values[V]) lend(kept V) (V, error) {
	if v.copier == nil || v.copier.Plain() {
		return kept, nil
	}
	return v.copy(kept)
}

func (v *values[V]) equal(kept, expected V) bool {
	lent, err := v.lend(kept)
	return err == nil && v.same(lent, expected)
}

// encode fails with codec.ErrLossy if the value would not come back whole.
func (v *values[V]) encode(kept V) ([]byte, error) {
	lent, err := v.lend(kept)
	if err != nil {
		return nil, err
	}
	data, err := v.encodeValue(lent, v.maxBytes)
	switch {
	case errors.Is(err, codec.ErrTooLarge):
		return nil, fmt.Errorf("%w: %w (Config.MaxValueBytes is %d)", ErrLimit, err, v.maxBytes)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return data, nil
}

// decode returns a value to keep.
func (v *values[V]) decode(data []byte) (V, error) {
	value, err := v.decodeValue(data)
	if err == nil && v.copier != nil && v.layout != 0 {
		value, _, err = v.copier.Keep(value, math.MaxInt) // the copier must have seen what a foreign decoder made
	}
	return value, err
}

// decodeUnverified decodes an entry that was stored with no layout and no check of its round trip. A field
// that has been added or removed since then shows in the length of a new encoding. The bytes themselves
// may differ harmlessly, as by the order of a map.
func (v *values[V]) decodeUnverified(data []byte) (V, error) {
	value, err := v.decode(data)
	if err != nil || v.layout == 0 {
		return value, err
	}
	if again, err := v.encode(value); err != nil || len(again) != len(data) {
		return value, errors.Join(errOtherFields, err)
	}
	return value, nil
}

var errOtherFields = errors.New("it was written for a type with other fields")
