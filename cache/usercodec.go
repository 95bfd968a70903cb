package cache

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/codec"
)

// fieldsMarker begins a value that a JSONCodec's cache has stored field by field. No JSON text begins so.
const fieldsMarker = 0

// checkedCodec is a Config.Codec whose every result is checked before it is stored.
type checkedCodec[V any] struct {
	codec          Codec[V]
	equal          func(a, b V) bool // the codec's own, or nil
	dropUnexported bool
	// fields stores what JSON would change. Any other codec may be there to encrypt or redact, and has no such way out.
	fields *codec.Codec[V]
}

func newCheckedCodec[V any](user Codec[V]) (*checkedCodec[V], error) {
	c := &checkedCodec[V]{codec: user}
	switch user := user.(type) {
	case *JSONCodec[V]:
		return newCheckedCodec[V](*user)
	case *BinaryCodec[V]:
		return newCheckedCodec[V](*user)
	case JSONCodec[V]:
		c.dropUnexported, c.fields = user.DropUnexported, codec.ForFields[V]()
	case BinaryCodec[V]:
		c.dropUnexported = user.DropUnexported
		if _, err := user.methodsOf(new(V)); err != nil {
			return nil, err
		}
	case interface{ Equal(a, b V) bool }:
		c.equal = user.Equal
	}
	return c, nil
}

// encode fails with codec.ErrLossy unless decode gives the value back.
func (c *checkedCodec[V]) encode(value V, limit int) ([]byte, error) {
	data, err := contained(c.codec.Encode, value)
	if err == nil && len(data) > limit {
		return nil, codec.ErrTooLarge
	}
	if err == nil {
		err = c.verify(value, data)
	}
	if err != nil && c.fields != nil {
		if data, fieldsErr := c.fields.AppendWithin([]byte{fieldsMarker}, value, limit); fieldsErr == nil {
			return data, nil
		}
	}
	return data, err
}

func (c *checkedCodec[V]) verify(value V, data []byte) error {
	decoded, err := contained(c.codec.Decode, bytes.Clone(data))
	switch {
	case err != nil:
		return fmt.Errorf("%w: Config.Codec does not decode what it encoded: %w", codec.ErrLossy, err)
	case c.equal != nil && c.equal(value, decoded):
		return nil
	}
	if err = codec.Verify(value, decoded, c.dropUnexported); err == nil && c.equal != nil {
		err = fmt.Errorf("%w: it is changed", codec.ErrLossy)
	}
	if err != nil {
		return fmt.Errorf("%w by Config.Codec: %s; see also DropUnexported in cache.JSONCodec", err, codec.LossRemedy)
	}
	return nil
}

func (c *checkedCodec[V]) decode(data []byte) (V, error) {
	if c.fields != nil && len(data) > 0 && data[0] == fieldsMarker {
		return c.fields.Decode(data[1:])
	}
	return contained(c.codec.Decode, data)
}

func (c *checkedCodec[V]) roundTrip(value V) (V, error) {
	data, err := contained(c.codec.Encode, value)
	if err != nil {
		return value, err
	}
	return contained(c.codec.Decode, data)
}

// same asks both the fields and the encodings, since either may show a difference that the other does not.
func (c *checkedCodec[V]) same(a, b V) bool {
	if c.equal != nil {
		return c.equal(a, b)
	}
	if !codec.Same(a, b, c.dropUnexported) {
		return false
	}
	first, firstErr := contained(c.codec.Encode, a)
	second, secondErr := contained(c.codec.Encode, b)
	return errors.Join(firstErr, secondErr) != nil || bytes.Equal(first, second)
}

// contained turns a codec's panic into an error, since it may be running in the background.
func contained[In, Out any](call func(In) (Out, error), in In) (out Out, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the codec panicked: %v", cause)
		}
	}()
	return call(in)
}
