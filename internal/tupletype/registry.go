package tupletype

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/xacache/xacache/internal/tuple"
)

// maxNameBytes limits a type's stored name.
const maxNameBytes = 128

// Registry is a set of registered types. It never changes, and its zero value is empty.
type Registry struct {
	types  []*Type
	byName map[string]*Type
	byGo   map[reflect.Type]*Type
}

// With returns the registry with one more type, or r itself if it has that type under that name.
func (r *Registry) With(name string, shape *Shape) (*Registry, error) {
	named, typed := r.byName[name], r.byGo[shape.Go]
	switch {
	case name == "" || len(name) > maxNameBytes || !utf8.ValidString(name) || strings.ContainsRune(name, 0):
		return nil, fmt.Errorf("%q cannot name a type; use 1 to %d bytes of text", name, maxNameBytes)
	case named != nil && named == typed:
		return r, nil
	case named != nil:
		return nil, fmt.Errorf("%q is the name of %v already; give %v another", name, named.Go, shape.Go)
	case typed != nil:
		return nil, fmt.Errorf("%v is registered as %q already; a type has one name", shape.Go, typed.Name)
	}
	next := &Registry{
		types:  append(slices.Clip(r.types), &Type{shape, name}),
		byName: map[string]*Type{}, byGo: map[reflect.Type]*Type{},
	}
	for _, t := range next.types {
		next.byName[t.Name], next.byGo[t.Go] = t, t
	}
	return next, nil
}

// Entry returns the stored form of a struct of a registered type, or of a pointer to one.
// If its data would pass limit bytes, the error matches codec.ErrTooLarge.
func (r *Registry) Entry(value any, limit int) (tuple.Entry, error) {
	v := reflect.ValueOf(value)
	if !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return tuple.Entry{}, errors.New("the entry is nil; give a struct")
	}
	t := r.byGo[pointee(v.Type())]
	if t == nil {
		return tuple.Entry{}, fmt.Errorf("%v is not registered; call space.Register first", v.Type())
	}
	if v.Kind() == reflect.Pointer && v.Type().Name() != "" {
		value = v.Elem().Interface()
	}
	return t.entry(value, limit)
}

// Decode returns a stored entry as a want.
func (r *Registry) Decode(e tuple.Entry, want reflect.Type) (reflect.Value, error) {
	t := r.byName[e.Type]
	if t == nil {
		return reflect.Value{}, errors.New("no type is registered under that name")
	}
	return t.value(e.Data, want)
}

// Patterns returns the patterns of the entries that match some probe.
func (r *Registry) Patterns(probes []Probe) (patterns []tuple.Pattern, err error) {
	for _, probe := range probes {
		if isAny(probe.typ) && len(probe.also) == 0 {
			return []tuple.Pattern{{}}, nil // also the entries of types that are not registered
		}
		before := len(patterns)
		for _, t := range r.types {
			if pattern := t.pattern(probe); pattern != nil {
				patterns = append(patterns, pattern)
			}
		}
		if len(patterns) == before {
			wanted := []string{probe.typ.String()}
			for _, t := range probe.also {
				wanted = append(wanted, t.String())
			}
			return nil, fmt.Errorf("no registered type is, embeds or implements %s; call space.Register first", strings.Join(wanted, " and "))
		}
	}
	return patterns, nil
}

func isAny(t reflect.Type) bool { return t.Kind() == reflect.Interface && t.NumMethod() == 0 }

// pattern returns nil if no entry of the type can match.
func (t *Type) pattern(probe Probe) tuple.Pattern {
	prefix, ok := t.locate(probe.typ)
	if !ok {
		return nil
	}
	pattern := make(tuple.Pattern, 0, max(len(probe.facts), 1))
	for _, f := range probe.facts {
		pattern = append(pattern, term(t.Name, prefix, f.path, f.value))
	}
	if len(pattern) == 0 { // a fact implies the struct that it is in
		pattern = append(pattern, term(t.Name, prefix, nil, nil))
	}
	for _, other := range probe.also {
		path, ok := t.locate(other)
		if !ok {
			return nil
		}
		if path != nil { // it may be embedded by a pointer that is nil
			pattern = append(pattern, term(t.Name, path, nil, nil))
		}
	}
	return pattern
}
