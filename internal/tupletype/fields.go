package tupletype

import (
	"crypto/sha256"
	"encoding/binary"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/xacache/xacache/internal/tuple"
)

// field is a field of an entry, or the entry itself.
type field struct {
	typ      reflect.Type // without its pointer
	index    []int
	path     []byte            // the stored names that lead to it, each followed by a dot
	fields   map[string]*field // by stored name; only the entry and its embedded structs have them
	embedded []*field
}

// describe returns the field for the struct t, which is embedded in outer.
func describe(t reflect.Type, index []int, path []byte, outer []reflect.Type) *field {
	whole := &field{typ: t, index: index, path: path, fields: map[string]*field{}}
	outer = append(slices.Clip(outer), t)
	for f := range t.Fields() {
		if f.Name == "_" || !f.IsExported() && f.Type.Size() == 0 {
			continue // not stored
		}
		name := f.Name
		if f.Anonymous && !hasLookalike(t, f) {
			name = strconv.Itoa(len(whole.embedded))
		}
		part := &field{typ: pointee(f.Type), index: slices.Concat(index, f.Index), path: slices.Concat(path, []byte(name+"."))}
		if f.Anonymous {
			if part.typ.Kind() == reflect.Struct && !slices.Contains(outer, part.typ) {
				part = describe(part.typ, part.index, part.path, outer)
			}
			whole.embedded = append(whole.embedded, part)
		}
		whole.fields[name] = part
	}
	return whole
}

// hasLookalike reports whether the codec stores an embedded field under its name, and not its number.
func hasLookalike(t reflect.Type, f reflect.StructField) bool {
	for other := range t.Fields() {
		stored := other.IsExported() || other.Type.Size() > 0
		if other.Anonymous && stored && other.Name != f.Name && pointee(other.Type).ConvertibleTo(pointee(f.Type)) {
			return true
		}
	}
	return false
}

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

// find returns the shallowest embedded struct of that type, or nil.
func (f *field) find(t reflect.Type) *field {
	for level := f.embedded; len(level) > 0; {
		var deeper []*field
		for _, part := range level {
			if part.typ == t && part.fields != nil {
				return part
			}
			deeper = append(deeper, part.embedded...)
		}
		level = deeper
	}
	return nil
}

// walk visits the field that data starts with, and returns the rest of data. An embedded struct is visited
// with a nil value, and then each of its fields. The data comes straight from the codec, so it is well formed.
func (f *field) walk(data []byte, visit func(f *field, value []byte)) (rest []byte) {
	if f.fields == nil || !isMap(data) {
		rest = skip(data)
		value := data[:len(data)-len(rest)]
		if major, _, items := head(value); major == majorArray && f.typ == reflect.TypeFor[time.Time]() {
			value = items[:len(items)-len(skip(skip(items)))] // the instant, without the zone
		}
		visit(f, value)
		return rest
	}
	visit(f, nil)
	_, count, rest := head(data)
	for range count {
		_, length, name := head(rest)
		rest = f.fields[string(name[:length])].walk(name[length:], visit)
	}
	return rest
}

// The major types of CBOR that have more than a head.
const (
	majorBytes = 2
	majorText  = 3
	majorArray = 4
	majorMap   = 5
)

func isMap(data []byte) bool { return data[0]>>5 == majorMap }

func head(data []byte) (major byte, argument uint64, rest []byte) {
	const firstLong = 24
	major, low := data[0]>>5, data[0]&0x1f
	if low < firstLong {
		return major, uint64(low), data[1:]
	}
	end := 1 + 1<<(low-firstLong)
	for _, b := range data[1:end] {
		argument = argument<<8 | uint64(b)
	}
	return major, argument, data[end:]
}

// skip returns what follows the first item.
func skip(data []byte) []byte {
	for items := uint64(1); items > 0; items-- {
		major, argument, rest := head(data)
		switch data = rest; major {
		case majorBytes, majorText:
			data = data[argument:]
		case majorArray:
			items += argument
		case majorMap:
			items += 2 * argument
		}
	}
	return data
}

// term is a cryptographic digest, so that nobody can craft a value that matches another's template.
func term(typeName string, prefix, path, value []byte) tuple.Term {
	var room [192]byte
	text := append(binary.AppendUvarint(room[:0], uint64(len(typeName))), typeName...)
	text = append(append(append(text, prefix...), path...), 0)
	digest := sha256.Sum256(append(text, value...))
	return tuple.Term(digest[:])
}
