package codec

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"reflect"
)

// marshalerPlan stores a value through its own methods if they give it back whole, and else field by field.
type marshalerPlan struct {
	format    *format
	typ       reflect.Type
	structure plan // nil for a netip type, whose methods are known to lose nothing
}

// LossRemedy goes with an error that matches [ErrLossy].
const LossRemedy = `encode that part too, or tag the field xacache:"transient" if it holds no data`

// guarded turns a panic in someone else's marshaler into an error.
func guarded(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return call()
}

func (p *marshalerPlan) isNil(v reflect.Value) bool { return canBeNil(p.typ.Kind()) && v.IsNil() }

func (p *marshalerPlan) marshal(v reflect.Value) (data []byte, err error) {
	err = guarded(func() (err error) {
		data, err = p.format.marshal(v.Addr())
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("the %s marshaler of %v: %w", p.format.name, v.Type(), err)
	}
	return data, nil
}

// unmarshal returns a new value. The unmarshaler gets its own copy of data, since many keep what they are given.
func (p *marshalerPlan) unmarshal(t reflect.Type, data []byte) (reflect.Value, error) {
	v := reflect.New(t).Elem()
	switch p.typ.Kind() { // what was marshaled was not nil
	case reflect.Map:
		v.Set(reflect.MakeMap(t))
	case reflect.Slice:
		v.Set(reflect.MakeSlice(t, 0, 0))
	default:
	}
	if err := guarded(func() error { return p.format.unmarshal(v.Addr(), append([]byte{}, data...)) }); err != nil && !p.isZeroForm(data) {
		return v, fmt.Errorf("the %s unmarshaler of %v: %w", p.format.name, t, err)
	} else if err != nil {
		v.SetZero()
	}
	return v, nil
}

// isZeroForm reports whether data is empty, and the zero value marshals so. Some nullable types, such as
// uuid.NullUUID, refuse to unmarshal their own null.
func (p *marshalerPlan) isZeroForm(data []byte) bool {
	if len(data) > 0 {
		return false
	}
	zero, err := p.marshal(reflect.New(p.typ).Elem())
	return err == nil && len(zero) == 0
}

func (p *marshalerPlan) encode(w *walk, dst []byte, v reflect.Value) ([]byte, error) {
	if p.isNil(v) {
		return append(dst, itemNull), nil
	}
	data, err := p.marshal(v)
	if err != nil || p.structure == nil || w.unverified {
		return appendBytes(dst, data), err
	}
	loss := p.verify(v, data)
	if loss == nil {
		return appendBytes(dst, data), nil
	}
	// The array tells this form from the marshaler's, and from an embedded struct whose fields are matched.
	if dst, err = p.structure.encode(w, appendLength(dst, majorArray, 1), v); err != nil && !errors.Is(err, ErrTooLarge) && !errors.Is(err, errQuota) {
		return nil, loss
	}
	return dst, err
}

// verify checks that data, which v has marshaled, gives v back.
func (p *marshalerPlan) verify(v reflect.Value, data []byte) error {
	decoded, err := p.unmarshal(p.typ, data)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrLossy, err)
	}
	if err := new(comparison).run(v, decoded).asError(p.typ); err != nil {
		return fmt.Errorf("%w by the %s marshaler of %v: %s", err, p.format.name, p.typ, LossRemedy)
	}
	return nil
}

func (p *marshalerPlan) decode(w *walk, v reflect.Value) {
	if canBeNil(p.typ.Kind()) && w.skip(itemNull) {
		return
	}
	if p.structure != nil && w.skip(majorArray|1) {
		p.structure.decode(w, v)
		return
	}
	data := w.bytes()
	if w.err != nil {
		return
	}
	decoded, err := p.unmarshal(v.Type(), data)
	if err != nil {
		w.fail(err)
	}
	v.Set(decoded)
}

func (p *marshalerPlan) detach(_ *walk, v reflect.Value) error {
	g := graph{owner: new(ownership), limit: math.MaxInt}
	g.run(v, infoOf(p.typ))
	return nil
}

// equal asks both the fields and the marshaler, since either may know of a difference that the other does not.
func (p *marshalerPlan) equal(_ *walk, a, b reflect.Value) bool {
	if p.isNil(a) || p.isNil(b) {
		return p.isNil(a) == p.isNil(b)
	}
	if (&comparison{symmetric: true}).run(a, b) != nil {
		return false
	}
	dataA, errA := p.marshal(a)
	dataB, errB := p.marshal(b)
	if errA != nil || errB != nil {
		return true
	}
	if bytes.Equal(dataA, dataB) {
		return true
	}
	// A marshaler may write a map in any order.
	backA, errA := p.unmarshal(a.Type(), dataA)
	backB, errB := p.unmarshal(b.Type(), dataB)
	return errA != nil || errB != nil || reflect.DeepEqual(backA.Interface(), backB.Interface())
}

func (p *marshalerPlan) shape() (string, []plan) {
	return p.format.name + ":" + p.typ.Kind().String(), nil
}
