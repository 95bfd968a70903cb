package codec

import "reflect"

type pointerPlan struct {
	target plan
	boxed  bool // the target can be nil, which must not be mistaken for a nil pointer
}

func (p *pointerPlan) encode(w *walk, dst []byte, v reflect.Value) ([]byte, error) {
	if v.IsNil() {
		return append(dst, itemNull), nil
	}
	if err := w.checkLength(dst); err != nil {
		return nil, err
	}
	if err := w.enter(v); err != nil {
		return nil, err
	}
	defer w.leave()
	if p.boxed {
		dst = appendLength(dst, majorArray, 1)
	}
	return p.target.encode(w, dst, v.Elem())
}

func (p *pointerPlan) decode(w *walk, v reflect.Value) {
	if !w.enterStored() {
		return
	}
	defer w.leave()
	if p.boxed {
		w.exactLength(majorArray, "an array", 1)
	}
	v.Set(reflect.New(v.Type().Elem()))
	p.target.decode(w, v.Elem())
}

func (p *pointerPlan) detach(w *walk, v reflect.Value) error {
	if v.IsNil() {
		return nil
	}
	if err := w.enter(v); err != nil {
		return err
	}
	defer w.leave()
	own := reflect.New(v.Type().Elem())
	own.Elem().Set(v.Elem())
	v.Set(own)
	return p.target.detach(w, own.Elem())
}

func (p *pointerPlan) equal(w *walk, a, b reflect.Value) bool {
	if a.IsNil() || b.IsNil() {
		return a.IsNil() == b.IsNil()
	}
	return w.equalOnce(a, b, func() bool { return p.target.equal(w, a.Elem(), b.Elem()) })
}

func (p *pointerPlan) shape() (string, []plan) { return "pointer", []plan{p.target} }
