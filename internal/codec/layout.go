package codec

import (
	"fmt"
	"hash/fnv"
	"io"
	"reflect"
)

// LayoutOf identifies all that someone else's encoding of a T may depend on: the names, kinds, tags and order
// of its fields, unexported ones included, at any depth. It is never zero. What it hashes is part of the stored format.
func LayoutOf[T any]() uint64 { return layoutOf(reflect.TypeFor[T]()) }

func layoutOf(t reflect.Type) uint64 {
	h := fnv.New64a()
	writeLayout(h, infoOf(t), map[reflect.Type]int{})
	return max(h.Sum64(), 1)
}

// writeLayout stays out of times, locks and the like, whose fields change with Go's releases.
func writeLayout(w io.Writer, info *typeInfo, numbers map[reflect.Type]int) {
	t := info.typ
	if n, seen := numbers[t]; seen {
		_, _ = fmt.Fprintf(w, "#%d ", n)
		return
	}
	if t.Name() != "" && (info.elem != nil || info.fields != nil) { // only these can lead to themselves
		numbers[t] = len(numbers)
	}
	switch {
	case info.class == builtin:
		label, _ := builtinPlan(t).shape()
		_, _ = fmt.Fprintf(w, "%s ", label)
	case t.Kind() == reflect.Array:
		_, _ = fmt.Fprintf(w, "array%d ", t.Len())
	default:
		_, _ = fmt.Fprintf(w, "%v ", t.Kind())
	}
	for _, part := range []*typeInfo{info.key, info.elem} {
		if part != nil {
			writeLayout(w, part, numbers)
		}
	}
	for _, f := range info.fields {
		if !f.transient {
			_, _ = fmt.Fprintf(w, "%s %q ", f.name, t.Field(f.index).Tag)
			writeLayout(w, f.typeInfo, numbers)
		}
	}
	_, _ = fmt.Fprint(w, "; ")
}

func layoutBehindMarshalers(root plan) uint64 {
	layouts := map[plan]uint64{}
	for _, p := range reachable(root) {
		if m, ok := p.(*marshalerPlan); ok && m.structure != nil {
			layouts[p] = layoutOf(m.typ)
		}
	}
	if len(layouts) == 0 {
		return 0
	}
	return max(1, hashShapes(root, func(p plan) (string, []plan) {
		label, parts := p.shape()
		return fmt.Sprintf("%s/%x", label, layouts[p]), parts
	}))
}
