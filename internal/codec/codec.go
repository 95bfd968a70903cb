package codec

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"strings"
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

// ForFields returns a codec for any T. Where [For] refuses the type, it refuses only the values that use the
// part in question, with [ErrLossy]. An interface may hold nil, the predeclared scalars, []byte, []string, []any,
// map[string]string, map[string]any, json.Number, time.Time and time.Duration. It is not for Clone or Equal.
func ForFields[T any]() *Codec[T] { return newCodec[T](compile(reflect.TypeFor[T](), false)) }

// WithoutCacheRemedies returns err without the remedies that only a cache has.
func WithoutCacheRemedies(err error) error {
	if err == nil || !strings.Contains(err.Error(), valueRemedy) {
		return err
	}
	return errors.New(strings.Replace(err.Error(), valueRemedy, "hold it encoded in a json.RawMessage or []byte, or "+marshalerRemedy, 1))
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
// If Decode would not give v back, the error matches [ErrLossy].
func (c *Codec[T]) Append(dst []byte, v T) ([]byte, error) { return c.append(dst, v, 0, false) }

// AppendWithin is Append, but gives up with [ErrTooLarge] soon after the encoding passes limit bytes.
// An encoding repeats what a value shares, so it can be far larger than the value.
func (c *Codec[T]) AppendWithin(dst []byte, v T, limit int) ([]byte, error) {
	extended, err := c.append(dst, v, len(dst)+min(limit, math.MaxInt-len(dst)), false)
	if err == nil && len(extended)-len(dst) > limit {
		return dst, fmt.Errorf("cannot encode %v: %w", reflect.TypeFor[T](), ErrTooLarge)
	}
	return extended, err
}

func (c *Codec[T]) append(dst []byte, v T, limit int, unverified bool) ([]byte, error) {
	if c.isScalar {
		return c.scalar.append(dst, unsafe.Pointer(&v)), nil
	}
	p := c.begin()
	defer c.end(p)
	p.a, p.limit, p.unverified, p.quota = v, limit, unverified, uncheckedReferences
	extended, err := c.plan.encode(&p.walk, dst, valueAt(&p.a))
	if errors.Is(err, errQuota) {
		if err = checkGrowth(c.plan, valueAt(&p.a)); err == nil {
			p.walk = walk{limit: limit, unverified: unverified}
			extended, err = c.plan.encode(&p.walk, dst, valueAt(&p.a))
		}
	}
	if err != nil {
		return dst, fmt.Errorf("cannot encode %v: %w", reflect.TypeFor[T](), err)
	}
	return extended, nil
}

// RoundTrip returns what the marshalers in v make of it, right or wrong. It is for [NewCopier].
func (c *Codec[T]) RoundTrip(v T) (T, error) {
	data, err := c.append(nil, v, 0, true)
	if err != nil {
		return v, err
	}
	return c.Decode(data)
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

// Clone returns a copy of v that shares nothing mutable with it. It repeats what v shares, and a [Copier] does not.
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

// Layout identifies the fields behind the marshalers in T, as [LayoutOf] does. It is zero if there are none.
func (c *Codec[T]) Layout() uint64 { return layoutBehindMarshalers(c.plan) }

// StoresFields reports whether a T is a struct that is stored field by field.
func (c *Codec[T]) StoresFields() bool {
	_, ok := c.plan.(*structPlan)
	return ok
}
