// Package member reads methods and fields of Go values by the names that a Java program would give them.
package member

import (
	"encoding"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"unicode/utf16"
)

// getter reads one member of a value that is not nil.
type getter func(reflect.Value) (reflect.Value, error)

type place struct {
	owner reflect.Type
	name  string
}

// getters holds a getter, possibly nil, for each place. Names come from the policy, so they are few.
var getters sync.Map

// Has reports whether values of type t may have the member.
func Has(t reflect.Type, name string) bool {
	return t != nil && (t.Kind() == reflect.Interface || getterOf(t, name) != nil)
}

// Get returns a member of v: the result of a method without arguments, an exported field, or a map's value.
// For getName it tries GetName and then Name, in any letter case. A number picks an item of a list, or
// the whole list if it is out of range. A nil v, like a nil member, gives nil.
func Get(v any, name string) (member any, err error) {
	if IsNil(v) {
		return nil, nil
	}
	get := getterOf(reflect.TypeOf(v), name)
	if get == nil {
		return nil, fmt.Errorf("%T has no exported method or field for %q", v, name)
	}
	defer func() {
		if p := recover(); p != nil {
			member, err = nil, fmt.Errorf("%s of %T panicked: %v", name, v, p)
		}
	}()
	result, err := get(reflect.ValueOf(v))
	if err != nil || !result.IsValid() {
		return nil, err
	}
	return result.Interface(), nil
}

// IsNil reports whether v stands for Java's null.
func IsNil(v any) bool {
	switch value := reflect.ValueOf(v); value.Kind() {
	case reflect.Invalid:
		return true
	case reflect.Pointer, reflect.Map, reflect.Slice:
		return value.IsNil()
	}
	return false
}

func getterOf(t reflect.Type, name string) getter {
	known, ok := getters.Load(place{t, name})
	if !ok {
		known, _ = getters.LoadOrStore(place{t, name}, find(t, name))
	}
	return known.(getter)
}

func find(t reflect.Type, name string) getter {
	exact := func(a, b string) bool { return a == strings.ToUpper(b[:1])+b[1:] }
	for _, candidate := range []string{name, strings.TrimPrefix(name, "get"), strings.TrimPrefix(name, "is")} {
		for _, equal := range []func(a, b string) bool{exact, strings.EqualFold} {
			matches := func(goName string) bool { return candidate != "" && equal(goName, candidate) }
			if get := method(t, matches); get != nil {
				return get
			}
			if get := field(t, matches); get != nil {
				return get
			}
		}
	}
	return builtIn(t, name)
}

func method(t reflect.Type, matches func(string) bool) getter {
	receiver := t
	if t.Kind() != reflect.Pointer {
		receiver = reflect.PointerTo(t) // which has the methods of both
	}
	for m := range receiver.Methods() {
		results := m.Type.NumOut()
		if !matches(m.Name) || m.Type.NumIn() != 1 || results != 1 && (results != 2 || m.Type.Out(1) != reflect.TypeFor[error]()) {
			continue
		}
		return func(v reflect.Value) (reflect.Value, error) {
			if receiver != t {
				copied := reflect.New(t)
				copied.Elem().Set(v)
				v = copied
			}
			out := m.Func.Call([]reflect.Value{v})
			if results == 2 && !out[1].IsNil() {
				return reflect.Value{}, fmt.Errorf("%s of %v failed: %w", m.Name, t, out[1].Interface().(error))
			}
			return out[0], nil
		}
	}
	return nil
}

func field(t reflect.Type, matches func(string) bool) getter {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	for _, f := range reflect.VisibleFields(t) {
		if f.IsExported() && matches(f.Name) {
			return func(v reflect.Value) (reflect.Value, error) {
				value, _ := reflect.Indirect(v).FieldByIndexErr(f.Index) // behind a nil pointer there is nothing
				return value, nil
			}
		}
	}
	return nil
}

var stringMethods = map[string]func(string) string{
	"toLowerCase": strings.ToLower,
	"toUpperCase": strings.ToUpper,
	"trim":        strings.TrimSpace,
	"length":      func(s string) string { return strconv.Itoa(len(utf16.Encode([]rune(s)))) },
}

// builtIn stands in for the methods that Java's own types have.
func builtIn(t reflect.Type, name string) getter {
	kind := t.Kind()
	isList := kind == reflect.Slice || kind == reflect.Array
	switch index, err := strconv.Atoi(name); {
	case isList && err == nil:
		return func(v reflect.Value) (reflect.Value, error) {
			if index < 0 || index >= v.Len() {
				return v, nil
			}
			return v.Index(index), nil
		}
	case name == "toString":
		return func(v reflect.Value) (reflect.Value, error) { return v, nil }
	case kind == reflect.String && stringMethods[name] != nil:
		return func(v reflect.Value) (reflect.Value, error) {
			return reflect.ValueOf(stringMethods[name](v.String())), nil
		}
	case (isList || kind == reflect.Map) && (name == "size" || name == "length"):
		return func(v reflect.Value) (reflect.Value, error) { return reflect.ValueOf(v.Len()), nil }
	case kind == reflect.Map && t.Key().Kind() == reflect.String:
		return func(v reflect.Value) (reflect.Value, error) {
			return v.MapIndex(reflect.ValueOf(name).Convert(t.Key())), nil
		}
	}
	return nil
}

// Items returns the elements of a slice or an array, unless it has a text of its own.
func Items(v any) (items []any, isList bool) {
	switch v.(type) {
	case []byte, encoding.TextMarshaler, fmt.Stringer:
		return nil, false
	}
	value := reflect.Indirect(reflect.ValueOf(v))
	if value.Kind() != reflect.Slice && value.Kind() != reflect.Array {
		return nil, false
	}
	items = make([]any, value.Len())
	for i := range items {
		items[i] = value.Index(i).Interface()
	}
	return items, true
}

// Text returns the text of a single value that is not nil. It refuses a type whose default form might be
// the same for different values.
func Text(v any) (string, error) {
	switch v := v.(type) {
	case string:
		return v, nil
	case []byte:
		return string(v), nil
	case encoding.TextMarshaler:
		text, err := v.MarshalText()
		return string(text), err
	case fmt.Stringer:
		return v.String(), nil
	}
	switch value := reflect.Indirect(reflect.ValueOf(v)); {
	case value.CanInt(), value.CanUint(), value.CanFloat(), value.Kind() == reflect.Bool, value.Kind() == reflect.String:
		return fmt.Sprint(value.Interface()), nil
	}
	return "", fmt.Errorf("a %T has no text; give it a String method, or name one of its members", v)
}
