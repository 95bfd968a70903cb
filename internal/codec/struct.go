package codec

import (
	"bytes"
	"reflect"
	"strconv"
	"strings"
)

type structPlan struct{ fields []field }

type field struct {
	name       string
	storedName []byte
	index      int
	immutable  bool
	plan       plan
}

// of returns the field of the struct v, settable even if it is embedded or part of a key and unexported.
func (f *field) of(v reflect.Value) reflect.Value {
	v = v.Field(f.index)
	if v.CanSet() {
		return v
	}
	return reflect.NewAt(v.Type(), addressOf(v)).Elem()
}

// holdsData is false for padding and for markers such as a field that forbids copying.
func holdsData(f reflect.StructField) bool {
	return f.Name != "_" && (f.IsExported() || f.Type.Size() > 0)
}

// storedName numbers an embedded field, whose Go name is that of its type. Fields that could swap places
// unnoticed keep their names.
func storedName(t reflect.Type, f reflect.StructField) string {
	if !f.Anonymous {
		return f.Name
	}
	ordinal := 0
	for other := range t.Fields() {
		switch {
		case !other.Anonymous || !holdsData(other) || other.Name == f.Name:
		case pointee(other.Type).ConvertibleTo(pointee(f.Type)):
			return f.Name
		case other.Index[0] < f.Index[0]:
			ordinal++
		}
	}
	return strconv.Itoa(ordinal)
}

func (p *structPlan) encode(w *walk, dst []byte, v reflect.Value) (_ []byte, err error) {
	dst = appendLength(dst, majorMap, len(p.fields))
	for i := 0; i < len(p.fields) && err == nil; i++ {
		f := &p.fields[i]
		dst, err = f.plan.encode(w, append(dst, f.storedName...), f.of(v))
	}
	return dst, err
}

func (p *structPlan) decode(w *walk, v reflect.Value) {
	w.exactLength(majorMap, "a struct", len(p.fields))
	for i := 0; i < len(p.fields) && w.err == nil; i++ {
		f := &p.fields[i]
		if !bytes.Equal(w.take(len(f.storedName)), f.storedName) {
			w.expected("the field " + v.Type().Field(f.index).Name)
			return
		}
		f.plan.decode(w, f.of(v))
	}
}

func (p *structPlan) detach(w *walk, v reflect.Value) (err error) {
	for i := 0; i < len(p.fields) && err == nil; i++ {
		if f := &p.fields[i]; !f.immutable {
			err = f.plan.detach(w, f.of(v))
		}
	}
	return err
}

func (p *structPlan) equal(w *walk, a, b reflect.Value) bool {
	for i := range p.fields {
		if f := &p.fields[i]; !f.plan.equal(w, f.of(a), f.of(b)) {
			return false
		}
	}
	return true
}

func (p *structPlan) shape() (string, []plan) {
	names, plans := make([]string, len(p.fields)), make([]plan, len(p.fields))
	for i, f := range p.fields {
		names[i], plans[i] = f.name, f.plan
	}
	return "struct{" + strings.Join(names, ",") + "}", plans
}
