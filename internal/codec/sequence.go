package codec

import (
	"bytes"
	"reflect"
	"strconv"
)

// trustedBytes is the most memory allocated on the word of a stored length, before the elements are seen.
const trustedBytes = 4096

// elements is what arrays and slices have in common.
type elements struct {
	elem      plan
	immutable bool
}

func (e *elements) encodeAll(w *walk, dst []byte, v reflect.Value) (_ []byte, err error) {
	dst = appendLength(dst, majorArray, v.Len())
	for i := 0; i < v.Len() && err == nil; i++ {
		if dst, err = e.elem.encode(w, dst, v.Index(i)); err == nil {
			err = w.checkLength(dst)
		}
	}
	return dst, err
}

func (e *elements) detachAll(w *walk, v reflect.Value) (err error) {
	for i := 0; !e.immutable && i < v.Len() && err == nil; i++ {
		err = e.elem.detach(w, v.Index(i))
	}
	return err
}

func (e *elements) equalAll(w *walk, a, b reflect.Value) bool {
	for i := range a.Len() {
		if !e.elem.equal(w, a.Index(i), b.Index(i)) {
			return false
		}
	}
	return true
}

type arrayPlan struct {
	elements
	len int
}

func (p *arrayPlan) encode(w *walk, dst []byte, v reflect.Value) ([]byte, error) {
	return p.encodeAll(w, dst, v)
}

func (p *arrayPlan) decode(w *walk, v reflect.Value) {
	w.exactLength(majorArray, "an array", p.len)
	for i := 0; i < p.len && w.err == nil; i++ {
		p.elem.decode(w, v.Index(i))
	}
}

func (p *arrayPlan) detach(w *walk, v reflect.Value) error { return p.detachAll(w, v) }

func (p *arrayPlan) equal(w *walk, a, b reflect.Value) bool { return p.equalAll(w, a, b) }

func (p *arrayPlan) shape() (string, []plan) { return "array" + strconv.Itoa(p.len), []plan{p.elem} }

type byteArrayPlan struct {
	selfContained
	len int
}

func (byteArrayPlan) encode(_ *walk, dst []byte, v reflect.Value) ([]byte, error) {
	return appendBytes(dst, v.Bytes()), nil
}

func (p byteArrayPlan) decode(w *walk, v reflect.Value) {
	w.exactLength(majorBytes, "a byte string", p.len)
	copy(v.Bytes(), w.take(p.len))
}

func (byteArrayPlan) equal(_ *walk, a, b reflect.Value) bool {
	return bytes.Equal(a.Bytes(), b.Bytes())
}

func (p byteArrayPlan) shape() (string, []plan) { return "bytes" + strconv.Itoa(p.len), nil }

type slicePlan struct{ elements }

func (p *slicePlan) encode(w *walk, dst []byte, v reflect.Value) ([]byte, error) {
	if v.IsNil() {
		return append(dst, itemNull), nil
	}
	if err := w.enter(v); err != nil {
		return nil, err
	}
	defer w.leave()
	return p.encodeAll(w, dst, v)
}

func (p *slicePlan) decode(w *walk, v reflect.Value) {
	if !w.enterStored() {
		return
	}
	defer w.leave()
	n := w.length(majorArray, "an array")
	trusted := trustedBytes / max(int(v.Type().Elem().Size()), 1)
	v.Set(reflect.MakeSlice(v.Type(), 0, min(n, trusted)))
	for i := 0; i < n && w.err == nil; i++ {
		if i == v.Cap() {
			v.Grow(min(n-i, 3*i+1))
		}
		v.SetLen(i + 1)
		p.elem.decode(w, v.Index(i))
	}
}

func (p *slicePlan) detach(w *walk, v reflect.Value) error {
	if v.IsNil() {
		return nil
	}
	if err := w.enter(v); err != nil {
		return err
	}
	defer w.leave()
	own := reflect.MakeSlice(v.Type(), v.Len(), v.Len())
	reflect.Copy(own, v)
	v.Set(own)
	return p.detachAll(w, v)
}

func (p *slicePlan) equal(w *walk, a, b reflect.Value) bool {
	if a.IsNil() || b.IsNil() {
		return a.IsNil() == b.IsNil()
	}
	return a.Len() == b.Len() && w.equalOnce(a, b, func() bool { return p.equalAll(w, a, b) })
}

func (p *slicePlan) shape() (string, []plan) { return "slice", []plan{p.elem} }
