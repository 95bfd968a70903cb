package codec

import (
	"reflect"
	"slices"
	"sync"
	"unsafe"
)

// Sizer returns an estimate of the bytes that a value holds, for any T. It takes constant time for fixed-size
// types, strings and slices of fixed-size elements, and otherwise visits each part once, to MaxDepth.
//
// It does not look behind a struct that has a lock, an atomic or a channel, since other goroutines may be
// changing what is there.
func Sizer[T any]() func(T) int {
	t := reflect.TypeFor[T]()
	size := int(t.Size())
	switch {
	case !extends(t):
		return func(T) int { return size }
	case t.Kind() == reflect.String:
		return func(v T) int { return size + len(*(*string)(unsafe.Pointer(&v))) }
	case t.Kind() == reflect.Slice && !extends(t.Elem()):
		each := int(t.Elem().Size())
		return func(v T) int { return size + each*len(*(*[]struct{})(unsafe.Pointer(&v))) }
	}
	return func(v T) int {
		var m measure
		return size + m.beyond(valueAt(&v), 0)
	}
}

// extendsCache maps a reflect.Type to the result of extends.
var extendsCache sync.Map

// extends reports whether a t can lead to more memory that is safe to measure.
func extends(t reflect.Type) bool {
	if cached, ok := extendsCache.Load(t); ok {
		return cached.(bool)
	}
	result := holds(t, func(part reflect.Type) bool { return part.Kind() == reflect.String || canBeNil(part.Kind()) }) &&
		!holds(t, synchronizes)
	extendsCache.Store(t, result)
	return result
}

func synchronizes(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	for _, part := range append(parts(t), t) {
		if pkg := pointee(part).PkgPath(); pkg == "sync" || pkg == "sync/atomic" || part.Kind() == reflect.Chan {
			return true
		}
	}
	return false
}

// measure remembers the references that have been counted. Most values have few, and need no map.
type measure struct {
	few   [8]reference
	count int
	many  map[reference]bool
	// sharing says that some reference was reached twice.
	sharing bool
}

func (m *measure) firstVisit(v reflect.Value) bool {
	r := referenceOf(v)
	switch {
	case v.Kind() == reflect.Slice && r.len == 0, v.Kind() == reflect.Pointer && r.typ.Elem().Size() == 0:
		// These have one address without sharing anything.
	case slices.Contains(m.few[:m.count], r), m.many[r]:
		m.sharing = true
		return false
	case m.count < len(m.few):
		m.few[m.count] = r
		m.count++
	case m.many == nil:
		m.many = map[reference]bool{r: true}
	default:
		m.many[r] = true
	}
	return true
}

// beyond returns the bytes that v leads to, not counting its own.
func (m *measure) beyond(v reflect.Value, depth int) (size int) {
	switch kind := v.Kind(); {
	case kind == reflect.String:
		return v.Len()
	case kind == reflect.Struct && extends(v.Type()):
		for i := range v.NumField() {
			size += m.beyond(v.Field(i), depth)
		}
	case kind == reflect.Array:
		return m.elements(v, depth)
	case canBeNil(kind) && !v.IsNil() && depth < MaxDepth:
		return m.target(v, depth+1)
	}
	return size
}

func (m *measure) target(v reflect.Value, depth int) (size int) {
	switch kind := v.Kind(); {
	case kind == reflect.Interface, kind == reflect.Pointer && m.firstVisit(v):
		return m.whole(v.Elem(), depth)
	case kind == reflect.Slice && (!extends(v.Type().Elem()) || m.firstVisit(v)):
		return v.Len()*int(v.Type().Elem().Size()) + m.elements(v, depth)
	case kind == reflect.Map && m.firstVisit(v):
		key, elem := v.Type().Key(), v.Type().Elem()
		if !extends(key) && !extends(elem) {
			return v.Len() * int(key.Size()+elem.Size())
		}
		for it := v.MapRange(); it.Next(); {
			size += m.whole(it.Key(), depth) + m.whole(it.Value(), depth)
		}
	}
	return size
}

func (m *measure) whole(v reflect.Value, depth int) int {
	return int(v.Type().Size()) + m.beyond(v, depth)
}

func (m *measure) elements(v reflect.Value, depth int) (size int) {
	if extends(v.Type().Elem()) {
		for i := range v.Len() {
			size += m.beyond(v.Index(i), depth)
		}
	}
	return size
}
