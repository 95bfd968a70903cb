package codec

import (
	"math/big"
	"net/netip"
	"net/url"
	"reflect"
	"slices"
	"time"
	"unsafe"
)

var (
	timeType    = reflect.TypeFor[time.Time]()
	addressType = reflect.TypeFor[netip.Addr]()

	// userinfoType is stored by its unexported fields, so that any URL can be stored field by field.
	userinfoType = reflect.TypeFor[url.Userinfo]()
)

// Immutable reports whether assigning a T copies all of it that can change, so that it needs no Clone.
// That holds if it has no pointers but those in strings, times and netip addresses.
func Immutable[T any]() bool { return immutable(reflect.TypeFor[T]()) }

// NilCheck returns a test for a nil pointer, func, channel or interface, or nil if T is none of those.
// An interface that holds one of them counts as nil too. Nil slices and maps are ordinary values.
func NilCheck[T any]() func(T) bool {
	switch kind := reflect.TypeFor[T]().Kind(); {
	case isHandle(kind):
		return func(v T) bool { return *(*unsafe.Pointer)(unsafe.Pointer(&v)) == nil }
	case kind == reflect.Interface:
		return func(v T) bool {
			held := reflect.ValueOf(v)
			return !held.IsValid() || isHandle(held.Kind()) && held.IsNil()
		}
	}
	return nil
}

// isHandle reports whether values of the kind are one pointer, and useless when nil.
func isHandle(k reflect.Kind) bool {
	return k == reflect.Pointer || k == reflect.Func || k == reflect.Chan || k == reflect.UnsafePointer
}

func canBeNil(k reflect.Kind) bool {
	return isHandle(k) || k == reflect.Slice || k == reflect.Map || k == reflect.Interface
}

func immutable(t reflect.Type) bool {
	return !holds(t, func(part reflect.Type) bool { return canBeNil(part.Kind()) })
}

// holds reports whether match is true of any part that lies inside a t. It follows no reference,
// and does not look into times and addresses.
func holds(t reflect.Type, match func(reflect.Type) bool) bool {
	switch {
	case t.Size() == 0 || definedAs(t, timeType) || definedAs(t, addressType):
		return false
	case match(t):
		return true
	case t.Kind() == reflect.Array || t.Kind() == reflect.Struct:
		return slices.ContainsFunc(parts(t), func(part reflect.Type) bool { return holds(part, match) })
	}
	return false
}

// parts returns the types of which t is directly made.
func parts(t reflect.Type) (types []reflect.Type) {
	switch t.Kind() {
	case reflect.Array, reflect.Slice, reflect.Pointer:
		types = append(types, t.Elem())
	case reflect.Map:
		types = append(types, t.Key(), t.Elem())
	case reflect.Struct:
		for f := range t.Fields() {
			types = append(types, f.Type)
		}
	default:
	}
	return types
}

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

// definedAs reports whether t is the struct type base, or is declared as "type T base".
func definedAs(t, base reflect.Type) bool {
	return t.Kind() == reflect.Struct && t.ConvertibleTo(base)
}

// isAddress reports whether t is a type of net/netip, whose binary forms are equal just when the values are.
func isAddress(t reflect.Type) bool {
	return t == addressType || t == reflect.TypeFor[netip.AddrPort]() || t == reflect.TypeFor[netip.Prefix]()
}

// builtinPlan returns the plan for a standard type that is known here, or nil.
func builtinPlan(t reflect.Type) plan {
	switch {
	case definedAs(t, timeType):
		return timePlan{}
	case definedAs(t, reflect.TypeFor[big.Int]()):
		return bigIntPlan
	case definedAs(t, reflect.TypeFor[big.Rat]()):
		return bigRatPlan
	case definedAs(t, reflect.TypeFor[big.Float]()):
		return bigFloatPlan
	}
	return nil
}
