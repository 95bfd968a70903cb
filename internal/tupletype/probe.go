package tupletype

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"sync"
)

// Probe is what one template asks for, whatever types a space has.
type Probe struct {
	typ   reflect.Type // a struct or an interface
	facts []fact
	also  []reflect.Type // what else a match must be, embed or implement
}

// Within returns copies of the probes that match only what is, embeds or implements a t.
func Within(probes []Probe, t reflect.Type) []Probe {
	probes = slices.Clone(probes)
	for i, probe := range probes {
		if t != probe.typ && !isAny(t) {
			probes[i].also = append(slices.Clip(probe.also), t)
		}
	}
	return probes
}

type fact struct{ path, value []byte }

// shapes holds the *Shape of each type that has been a template.
var shapes sync.Map

func cachedShape[T any]() (*Shape, error) {
	if shape, ok := shapes.Load(reflect.TypeFor[T]()); ok {
		return shape.(*Shape), nil
	}
	shape, err := ShapeOf[T]()
	if err == nil {
		shapes.Store(shape.Go, shape)
	}
	return shape, err
}

// Any returns the probe for every entry that is, embeds or implements a T.
func Any[T any]() (probe Probe, err error) {
	if probe.typ = reflect.TypeFor[T](); probe.typ.Kind() != reflect.Interface {
		_, err = cachedShape[T]()
	}
	return probe, err
}

// Like returns the probe for the fields of value that are not zero, and for those named in exact.
func Like[T any](value T, exact []string) (Probe, error) {
	shape, err := cachedShape[T]()
	if err != nil {
		return Probe{}, err
	}
	data, err := shape.encode(&value, math.MaxInt)
	if err != nil {
		return Probe{}, err
	}
	v := reflect.ValueOf(&value).Elem()
	forced, err := indexesOf(v, exact)
	if err != nil {
		return Probe{}, err
	}
	probe := Probe{typ: shape.Go}
	shape.root.walk(data, func(f *field, encoded []byte) {
		if f == shape.root {
			return
		}
		part := v.FieldByIndex(f.index)
		if encoded == nil && part.Kind() != reflect.Pointer {
			return // every entry of the type has this struct
		}
		within := func(index []int) bool { return slices.Equal(index, f.index[:min(len(index), len(f.index))]) }
		if !part.IsZero() || slices.ContainsFunc(forced, within) {
			probe.facts = append(probe.facts, fact{f.path, encoded})
		}
	})
	return probe, nil
}

func indexesOf(v reflect.Value, names []string) (indexes [][]int, err error) {
	for _, name := range names {
		f, ok := v.Type().FieldByName(name)
		if !ok || !f.IsExported() && !f.Anonymous {
			return nil, fmt.Errorf("%v has no field %q; give the Go name of one", v.Type(), name)
		}
		if _, err := v.FieldByIndexErr(f.Index); err != nil {
			return nil, fmt.Errorf("field %q of %v is behind a nil pointer; fill that in", name, v.Type())
		}
		indexes = append(indexes, f.Index)
	}
	return indexes, nil
}
