package codec

import (
	"encoding/json"
	"fmt"
	"reflect"
	"sync"
	"time"
)

// nilPlan stores a part that has no stored form, as long as it is nil.
type nilPlan struct{ selfContained }

func (nilPlan) encode(_ *walk, dst []byte, v reflect.Value) ([]byte, error) {
	if !v.IsNil() {
		return nil, fmt.Errorf("%w: a %v cannot be stored", ErrLossy, v.Type())
	}
	return append(dst, itemNull), nil
}

func (nilPlan) decode(w *walk, _ reflect.Value) {
	if !w.skip(itemNull) {
		w.expected("null")
	}
}

func (nilPlan) equal(_ *walk, a, b reflect.Value) bool { return a.IsNil() && b.IsNil() }

func (nilPlan) shape() (string, []plan) { return "nil", nil }

// dynamicPlan stores an interface that holds one of a fixed set of types, as an array of the type's name and the value.
type dynamicPlan struct{ nilPlan }

type dynamicTable struct {
	types map[string]reflect.Type
	names map[reflect.Type]string
	plans map[reflect.Type]plan
}

var (
	dynamicOnce sync.Once
	dynamic     dynamicTable
)

// dynamicTypes returns the types that an interface may hold. Their names are part of the stored format.
func dynamicTypes() *dynamicTable {
	dynamicOnce.Do(func() {
		dynamic = dynamicTable{map[string]reflect.Type{}, map[reflect.Type]string{}, map[reflect.Type]plan{}}
		for name, zero := range map[string]any{
			"bool": false, "string": "", "float32": float32(0), "float64": 0.0,
			"int": 0, "int8": int8(0), "int16": int16(0), "int32": int32(0), "int64": int64(0),
			"uint": uint(0), "uint8": uint8(0), "uint16": uint16(0), "uint32": uint32(0), "uint64": uint64(0),
			"bytes": []byte{}, "strings": []string{}, "list": []any{}, "stringmap": map[string]string{}, "map": map[string]any{},
			"number": json.Number(""), "time": time.Time{}, "duration": time.Duration(0),
		} {
			t := reflect.TypeOf(zero)
			dynamic.types[name], dynamic.plans[t], dynamic.names[t] = t, compile(t, false), name
		}
	})
	return &dynamic
}

func (dynamicPlan) encode(w *walk, dst []byte, v reflect.Value) ([]byte, error) {
	if v.IsNil() {
		return append(dst, itemNull), nil
	}
	table, t := dynamicTypes(), v.Elem().Type()
	held, ok := table.plans[t]
	if !ok {
		return nil, fmt.Errorf("%w: a %v in an interface cannot be stored", ErrLossy, t)
	}
	return held.encode(w, appendString(appendLength(dst, majorArray, 2), table.names[t]), addressable(v.Elem()))
}

func (dynamicPlan) decode(w *walk, v reflect.Value) {
	if w.skip(itemNull) {
		return
	}
	w.exactLength(majorArray, "a type and a value", 2)
	table := dynamicTypes()
	t, ok := table.types[w.string()]
	if !ok || !t.AssignableTo(v.Type()) {
		w.expected("the name of a type")
		return
	}
	held := reflect.New(t).Elem()
	table.plans[t].decode(w, held)
	v.Set(held)
}

func (dynamicPlan) shape() (string, []plan) { return "interface", nil }
