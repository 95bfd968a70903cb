package codec

import (
	"bytes"
	"fmt"
	"reflect"
)

// marshalerPlan stores a type through its own methods.
type marshalerPlan struct {
	format    *format
	kind      reflect.Kind
	immutable bool
	structure plan // copies the type faster than its methods do; nil if reflection cannot
}

// guarded turns a panic in someone else's marshaler into an error.
func guarded(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return call()
}

func (p *marshalerPlan) isNil(v reflect.Value) bool { return canBeNil(p.kind) && v.IsNil() }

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
	switch p.kind { // what was marshaled was not nil
	case reflect.Map:
		v.Set(reflect.MakeMap(t))
	case reflect.Slice:
		v.Set(reflect.MakeSlice(t, 0, 0))
	default:
	}
	if err := guarded(func() error { return p.format.unmarshal(v.Addr(), append([]byte{}, data...)) }); err != nil {
		return v, fmt.Errorf("the %s unmarshaler of %v: %w", p.format.name, t, err)
	}
	return v, nil
}

func (p *marshalerPlan) encode(_ *walk, dst []byte, v reflect.Value) ([]byte, error) {
	if p.isNil(v) {
		return append(dst, itemNull), nil
	}
	data, err := p.marshal(v)
	return appendBytes(dst, data), err
}

func (p *marshalerPlan) decode(w *walk, v reflect.Value) {
	if canBeNil(p.kind) && w.skip(itemNull) {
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

func (p *marshalerPlan) detach(w *walk, v reflect.Value) error {
	switch {
	case p.immutable || p.isNil(v):
		return nil
	case p.structure != nil:
		return p.structure.detach(w, v)
	}
	data, err := p.marshal(v)
	if err != nil {
		return err
	}
	own, err := p.unmarshal(v.Type(), data)
	v.Set(own)
	return err
}

// equal asks whether a and b would come back the same.
func (p *marshalerPlan) equal(_ *walk, a, b reflect.Value) bool {
	if p.isNil(a) || p.isNil(b) {
		return p.isNil(a) == p.isNil(b)
	}
	dataA, errA := p.marshal(a)
	dataB, errB := p.marshal(b)
	if errA != nil || errB != nil {
		return reflect.DeepEqual(a.Interface(), b.Interface())
	}
	if bytes.Equal(dataA, dataB) {
		return true
	}
	// A marshaler may write a map in any order.
	backA, errA := p.unmarshal(a.Type(), dataA)
	backB, errB := p.unmarshal(b.Type(), dataB)
	return errA == nil && errB == nil && reflect.DeepEqual(backA.Interface(), backB.Interface())
}

func (p *marshalerPlan) shape() (string, []plan) { return p.format.name + ":" + p.kind.String(), nil }
