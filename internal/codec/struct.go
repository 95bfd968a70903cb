package codec

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

type structPlan struct {
	fields []field
	// omitted has the unexported fields of a struct that is stored in place of its marshaler's output.
	omitted []reflect.StructField
}

type field struct {
	name       string
	storedName []byte
	index      int
	immutable  bool
	plan       plan
}

func (f *field) of(v reflect.Value) reflect.Value { return fieldOf(v, f.index) }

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
	for _, f := range p.omitted {
		if !v.Field(f.Index[0]).IsZero() {
			return nil, different.under("." + f.Name).asError(v.Type())
		}
	}
	dst = appendLength(dst, majorMap, len(p.fields))
	for i := 0; i < len(p.fields) && err == nil; i++ {
		f := &p.fields[i]
		if dst, err = f.plan.encode(w, append(dst, f.storedName...), f.of(v)); errors.Is(err, ErrLossy) {
			err = inField(v.Type().Field(f.index).Name, err)
		}
	}
	return dst, err
}

// fieldError says which field holds the part that its cause is about.
type fieldError struct {
	path  string
	cause error
}

func (e *fieldError) Error() string { return fmt.Sprintf("field %s: %v", e.path, e.cause) }
func (e *fieldError) Unwrap() error { return e.cause }

func inField(name string, err error) error {
	const longest = 256
	inner, ok := err.(*fieldError) //nolint:errorlint // One that is wrapped has a path from elsewhere.
	switch {
	case !ok:
		return &fieldError{name, err}
	case len(inner.path) > longest:
		return inner
	}
	return &fieldError{name + "." + inner.path, inner.cause}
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
