package codec

import (
	"errors"
	"fmt"
	"reflect"
)

var errNilKey = errors.New("the key is nil")

// KeyCodec encodes keys so that two encodings are equal exactly when the keys are ==.
// So it stores unexported fields too, and ignores marshalers. It is safe for concurrent use.
type KeyCodec[K comparable] struct{ codec *Codec[K] }

// ForKey returns the codec for keys of type K. It refuses pointers, channels, interfaces and time.Time,
// at any depth.
func ForKey[K comparable]() (*KeyCodec[K], error) {
	t := reflect.TypeFor[K]()
	if err := checkKey(t, t.String()); err != nil {
		return nil, fmt.Errorf("cannot store keys of type %v: %w", t, err)
	}
	return &KeyCodec[K]{newCodec[K](compile(t, true))}, nil
}

// Append appends the encoding of key to dst. It fails only for a key that holds a NaN.
// No encoding is a prefix of another.
func (c *KeyCodec[K]) Append(dst []byte, key K) ([]byte, error) { return c.codec.Append(dst, key) }

// Decode returns the key that data encodes, as [Codec.Decode] does.
func (c *KeyCodec[K]) Decode(data []byte) (K, error) { return c.codec.Decode(data) }

// Fingerprint identifies the stored shape of K, as [Codec.Fingerprint] does.
func (c *KeyCodec[K]) Fingerprint() uint64 { return c.codec.Fingerprint() }

// KeyCheck returns a test that refuses a key that is nil, or holds a NaN or a value that cannot be hashed.
// It returns nil if every K is a good key.
func KeyCheck[K comparable]() func(K) error {
	isNil := NilCheck[K]()
	mayDifferFromItself := holds(reflect.TypeFor[K](), func(part reflect.Type) bool {
		k := part.Kind()
		return k == reflect.Interface || k == reflect.Float32 || k == reflect.Float64 ||
			k == reflect.Complex64 || k == reflect.Complex128
	})
	if isNil == nil && !mayDifferFromItself {
		return nil
	}
	return func(key K) error {
		if isNil != nil && isNil(key) {
			return errNilKey
		}
		return checkEqualsItself(key, key)
	}
}

// checkEqualsItself relies on == panicking for just the dynamic values that cannot be hashed.
func checkEqualsItself[K comparable](key, same K) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the key holds a slice, map or func, which cannot be hashed: %v", cause)
		}
	}()
	if key != same {
		return errNaNKey
	}
	return nil
}
