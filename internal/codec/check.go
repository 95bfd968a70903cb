package codec

import (
	"fmt"
	"reflect"
)

const exportRemedy = "export it, " + valueRemedy

// checker finds the first part of a type that could not be stored. It holds the types seen so far.
type checker map[reflect.Type]bool

func checkValue(t reflect.Type) error { return checker{}.value(t, t.String()) }

// checkStructure checks t as if it had no marshaler of its own.
func checkStructure(t reflect.Type) error { return checker{t: true}.structure(t, t.String()) }

func (c checker) value(t reflect.Type, path string) error {
	if c[t] || ownFormat(t) != nil {
		return nil
	}
	c[t] = true
	return c.structure(t, path)
}

func (c checker) structure(t reflect.Type, path string) error {
	if builtinPlan(t) != nil {
		return nil
	}
	switch t.Kind() {
	case reflect.Func, reflect.Chan, reflect.Interface, reflect.UnsafePointer:
		return fmt.Errorf("%s is %s, which cannot be stored: use a concrete data type, %s", path, kindNoun(t), valueRemedy)
	case reflect.Pointer:
		return c.value(t.Elem(), path)
	case reflect.Slice, reflect.Array:
		return c.value(t.Elem(), path+"[]")
	case reflect.Map:
		if err := c.value(t.Key(), path+"[key]"); err != nil {
			return err
		}
		if !immutable(t.Key()) {
			return fmt.Errorf("%s has keys that hold pointers, so their copies would be different keys: "+
				"key it by value, %s", path, valueRemedy)
		}
		return c.value(t.Elem(), path+"[]")
	case reflect.Struct:
		return c.fields(t, path)
	default:
		return nil
	}
}

func (c checker) fields(t reflect.Type, path string) error {
	for f := range t.Fields() {
		if !holdsData(f) {
			continue
		}
		if !isReachable(f) {
			return fmt.Errorf("%s.%s is unexported and would be lost: %s", path, f.Name, exportRemedy)
		}
		if err := c.value(f.Type, path+"."+f.Name); err != nil {
			return err
		}
	}
	return nil
}

// isReachable is true also of an embedded struct, whose exported fields are public even if its type is not.
func isReachable(f reflect.StructField) bool {
	return f.IsExported() || f.Anonymous && pointee(f.Type).Kind() == reflect.Struct
}

// checkKey finds the first part of a comparable type on which == depends on more than can be stored.
func checkKey(t reflect.Type, path string) error {
	switch {
	case isAddress(t):
		return nil
	case definedAs(t, timeType):
		return fmt.Errorf("%s is a time.Time, and == on times also compares location pointers and monotonic "+
			"readings: use an int64 such as UnixNano", path)
	}
	switch t.Kind() {
	case reflect.Pointer, reflect.Chan, reflect.Interface, reflect.UnsafePointer:
		return fmt.Errorf("%s is %s, whose identity cannot be stored: build the key of numbers, strings, "+
			"arrays and structs", path, kindNoun(t))
	case reflect.Array:
		return checkKey(t.Elem(), path+"[]")
	case reflect.Struct:
		for f := range t.Fields() {
			if !holdsData(f) {
				continue
			}
			if err := checkKey(f.Type, path+"."+f.Name); err != nil {
				return err
			}
		}
	default:
	}
	return nil
}

func kindNoun(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Func:
		return "a func"
	case reflect.Chan:
		return "a channel"
	case reflect.Interface:
		return "an interface"
	default:
		return "a pointer"
	}
}
