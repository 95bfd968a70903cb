// Package tupletype turns Go structs into a tuple space's entries, and templates into its patterns.
//
// An entry has a term for its type, one for each struct that it embeds, and one for each other field. A term
// is a digest of the type's stored name, the field's stored path and its encoded value. So entries match
// without being decoded, and the way in which terms are made is part of the stored format.
package tupletype

import (
	"fmt"
	"reflect"

	"github.com/xacache/xacache/internal/codec"
	"github.com/xacache/xacache/internal/tuple"
)

// Shape is how a struct type is stored, whether as an entry or inside one.
type Shape struct {
	Go     reflect.Type
	root   *field
	encode func(value any, limit int) ([]byte, error) // of a T or a *T
	decode func(data []byte) (pointer any, err error)
}

// ShapeOf returns the shape of T.
func ShapeOf[T any]() (*Shape, error) {
	t := reflect.TypeFor[T]()
	if t.Kind() != reflect.Struct {
		return nil, fmt.Errorf("%v is not a struct; put it in a field of one", t)
	}
	c, err := codec.For[T]()
	if err != nil {
		return nil, codec.WithoutCacheRemedies(err)
	}
	if !c.StoresFields() {
		return nil, fmt.Errorf("%v is stored as a whole, so its fields cannot be matched; put it in a field of another struct", t)
	}
	return &Shape{
		Go:   t,
		root: describe(t, nil, nil, nil),
		encode: func(value any, limit int) (data []byte, err error) {
			if pointer, ok := value.(*T); ok {
				data, err = c.AppendWithin(make([]byte, 0, 64), *pointer, limit)
			} else {
				data, err = c.AppendWithin(make([]byte, 0, 64), value.(T), limit)
			}
			return data, codec.WithoutCacheRemedies(err)
		},
		decode: func(data []byte) (any, error) {
			value, err := c.Decode(data)
			return &value, err
		},
	}, nil
}

// Type is a registered type.
type Type struct {
	*Shape
	Name string
}

// entry returns the stored form of a value of the type, or of a pointer to one.
func (t *Type) entry(value any, limit int) (tuple.Entry, error) {
	data, err := t.encode(value, limit)
	if err != nil {
		return tuple.Entry{}, err
	}
	terms := make([]tuple.Term, 0, 1+len(t.root.fields))
	t.root.walk(data, func(f *field, value []byte) {
		terms = append(terms, term(t.Name, nil, f.path, value))
	})
	return tuple.Entry{Type: t.Name, Data: data, Terms: terms}, nil
}

// value returns the entry in data as a want.
func (t *Type) value(data []byte, want reflect.Type) (reflect.Value, error) {
	if _, fits := t.locate(want); !fits {
		return reflect.Value{}, fmt.Errorf("%v neither embeds nor implements %v", t.Go, want)
	}
	pointer, err := t.decode(data)
	if err != nil {
		return reflect.Value{}, err
	}
	v := reflect.ValueOf(pointer).Elem()
	switch {
	case want == t.Go, want.Kind() == reflect.Interface && t.Go.Implements(want):
		return v, nil
	case want.Kind() == reflect.Interface:
		return v.Addr(), nil
	}
	part := t.root.find(want)
	if v, err = v.FieldByIndexErr(part.index); err != nil || v.Kind() == reflect.Pointer && v.IsNil() {
		return reflect.Value{}, fmt.Errorf("its embedded %v is nil", want)
	}
	// An embedded struct's fields are public even if its type is not.
	return reflect.NewAt(want, reflect.Indirect(v).Addr().UnsafePointer()).Elem(), nil
}

// locate returns the path at which the type's entries hold a want, if they are, implement or embed one.
func (t *Type) locate(want reflect.Type) (path []byte, ok bool) {
	switch {
	case want == t.Go:
		return nil, true
	case want.Kind() == reflect.Interface:
		return nil, reflect.PointerTo(t.Go).Implements(want)
	}
	if part := t.root.find(want); part != nil {
		return part.path, true
	}
	return nil, false
}
