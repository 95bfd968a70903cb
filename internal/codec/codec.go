package codec

import (
	"fmt"
	"reflect"
	"sync"
	"unsafe"
)

// Codec encodes, copies and compares values of type T. It is safe for concurrent use.
type Codec[T any] struct {
	plan        plan
	scalar      scalarPlan // the plan again, if isScalar
	isScalar    bool
	immutable   bool
	fingerprint uint64
	passes      sync.Pool
}

// pass gives reflection addressable values to work on, so that arguments stay on the caller's stack.
type pass[T any] struct {
	walk
	a, b T
}

// For returns the codec for T, or an error that names the part of T that would be lost and the remedy.
func For[T any]() (*Codec[T], error) {
	t := reflect.TypeFor[T]()
	if err := checkValue(t); err != nil {
		return nil, fmt.Errorf("cannot store %v by value: %w", t, err)
	}
	return newCodec[T](compile(t, false)), nil
}

func newCodec[T any](p plan) *Codec[T] {
	c := &Codec[T]{plan: p, immutable: Immutable[T](), fingerprint: fingerprint(p)}
	c.scalar, c.isScalar = p.(scalarPlan)
	c.passes.New = func() any { return new(pass[T]) }
	return c
}

func (c *Codec[T]) begin() *pass[T] { return c.passes.Get().(*pass[T]) }

func (c *Codec[T]) end(p *pass[T]) {
	*p = pass[T]{}
	c.passes.Put(p)
}

func valueAt[T any](p *T) reflect.Value { return reflect.ValueOf(p).Elem() }

// Append appends the encoding of v to dst. On an error it returns dst as it was.
func (c *Codec[T]) Append(dst []byte, v T) ([]byte, error) {
	if c.isScalar {
		return c.scalar.append(dst, unsafe.Pointer(&v)), nil
	}
	p := c.begin()
	defer c.end(p)
	p.a = v
	extended, err := c.plan.encode(&p.walk, dst, valueAt(&p.a))
	if err != nil {
		return dst, fmt.Errorf("cannot encode %v: %w", reflect.TypeFor[T](), err)
	}
	return extended, nil
}

// Decode returns the value that data encodes, which shares no memory with data.
// Its errors match ErrUndecodable. There is no checksum: damage that spells another valid value goes unseen.
func (c *Codec[T]) Decode(data []byte) (v T, err error) {
	if c.isScalar {
		r := reader{data: data}
		c.scalar.read(&r, unsafe.Pointer(&v))
		err = r.finish()
	} else {
		p := c.begin()
		defer c.end(p)
		p.data = data
		c.plan.decode(&p.walk, valueAt(&p.a))
		v, err = p.a, p.finish()
	}
	if err != nil {
		var zero T
		return zero, fmt.Errorf("cannot decode %v: %w", reflect.TypeFor[T](), err)
	}
	return v, nil
}

// Clone returns a copy of v that shares nothing mutable with it.
func (c *Codec[T]) Clone(v T) (T, error) {
	switch {
	case c.immutable:
		return v, nil
	case c.isScalar:
		c.scalar.unshare(unsafe.Pointer(&v))
		return v, nil
	}
	p := c.begin()
	defer c.end(p)
	p.a = v
	if err := c.plan.detach(&p.walk, valueAt(&p.a)); err != nil {
		var zero T
		return zero, fmt.Errorf("cannot copy %v: %w", reflect.TypeFor[T](), err)
	}
	return p.a, nil
}

// Equal reports whether a and b hold the same data. NaN equals NaN, 0 equals -0, times are equal at the same
// instant and big numbers at the same value; nil differs from empty. A value that is cyclic or past the
// limits equals nothing.
func (c *Codec[T]) Equal(a, b T) bool {
	p := c.begin()
	defer c.end(p)
	p.a, p.b = a, b
	return c.plan.equal(&p.walk, valueAt(&p.a), valueAt(&p.b))
}

// Fingerprint identifies the stored shape of T in any process. It changes with the names and kinds of fields,
// and not with the names of types, tags or the order of named fields. It cannot see inside a marshaler.
func (c *Codec[T]) Fingerprint() uint64 { return c.fingerprint }
