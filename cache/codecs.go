package cache

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
)

// JSONCodec stores values with encoding/json. It serves the types that the default refuses, such as map[string]any:
//
//	cache.Config[string, map[string]any]{Codec: cache.JSONCodec[map[string]any]{}}
//
// A value that JSON would change, such as an int in an interface, is stored field by field if it can be.
type JSONCodec[V any] struct {
	// DropUnexported lets a struct that has exported fields lose its others when it is stored or shared.
	// It is for models whose unexported fields are bookkeeping, as ent's are.
	DropUnexported bool
}

// Encode implements [Codec].
func (JSONCodec[V]) Encode(value V) ([]byte, error) {
	return json.Marshal(&value) // through a pointer, so that methods with pointer receivers are found
}

// Decode implements [Codec].
func (JSONCodec[V]) Decode(data []byte) (value V, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}

// BinaryCodec stores values with their MarshalBinary and UnmarshalBinary methods, and in no other way. Unlike
// the default it also takes methods that are promoted from an embedded field. V is the type or a pointer to it.
type BinaryCodec[V any] struct {
	// DropUnexported is as in [JSONCodec].
	DropUnexported bool
}

type binaryMethods interface {
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
}

// methodsOf returns the methods of the value at p. If that is a nil pointer, it first gives it a target.
func (BinaryCodec[V]) methodsOf(p *V) (binaryMethods, error) {
	receiver := reflect.ValueOf(p)
	if value := receiver.Elem(); value.Kind() == reflect.Pointer {
		if value.IsNil() {
			value.Set(reflect.New(value.Type().Elem()))
		}
		receiver = value
	}
	methods, ok := reflect.TypeAssert[binaryMethods](receiver)
	if !ok {
		return nil, fmt.Errorf("%v lacks MarshalBinary or UnmarshalBinary; add both, or use another Codec", receiver.Type())
	}
	return methods, nil
}

// Encode implements [Codec].
func (c BinaryCodec[V]) Encode(value V) ([]byte, error) {
	methods, err := c.methodsOf(&value)
	if err != nil {
		return nil, err
	}
	data, err := methods.MarshalBinary()
	return bytes.Clone(data), err // many methods return, or keep, the slice that they have
}

// Decode implements [Codec].
func (c BinaryCodec[V]) Decode(data []byte) (value V, err error) {
	methods, err := c.methodsOf(&value)
	if err != nil {
		return value, err
	}
	if v := reflect.ValueOf(methods).Elem(); v.Kind() == reflect.Map {
		v.Set(reflect.MakeMap(v.Type())) // a method with a value receiver could not make it
	}
	err = methods.UnmarshalBinary(bytes.Clone(data))
	return value, err
}
