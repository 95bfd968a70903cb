package codec

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"sync"
	"unsafe"
)

// graph is one copy of a value of any type, unexported fields included. What the original shares, the copy
// shares in the same way, so the work is linear and cycles are kept. It calls no method of the value.
type graph struct {
	owner *ownership
	limit int // of size, past which the copy is abandoned
	size  int

	few     [4]copied // most values have few references, and need no map
	count   int
	many    map[reference]reflect.Value
	pending []unfinished // copied shallowly so far; a queue keeps a long list off the stack

	listing bool    // blocks is wanted, and a size that includes strings
	blocks  []block // of the original
	// containers maps a reference into the middle of another block to that block.
	containers map[reference]block

	// unsure says that a pointer was met of which only the value's own encoding can tell whose it is.
	unsure bool
	// skippedHandle says that one of them was left shared for having a lock, and nothing more.
	skippedHandle bool
}

type copied struct {
	from reference
	to   reflect.Value
}

// block is a pointer, slice or map, and so the memory that it leads to.
type block struct {
	value   reflect.Value
	info    *typeInfo
	private bool // an unexported field leads to it
}

func (b block) bytes() uintptr {
	if b.value.Kind() == reflect.Slice {
		return uintptr(b.value.Len() * b.info.elem.size)
	}
	return uintptr(b.info.elem.size)
}

// run makes the addressable v a copy of what it was.
func (g *graph) run(v reflect.Value, info *typeInfo) {
	g.size = info.size
	if v.Kind() == reflect.Pointer && !v.IsNil() && info.class == byKind {
		v.Set(g.copyOf(block{v, info, false})) // the value itself is never a handle
	} else {
		g.detach(v, info, false)
	}
	for len(g.pending) > 0 && g.size <= g.limit {
		last := len(g.pending) - 1
		next := g.pending[last]
		g.pending = g.pending[:last]
		g.fill(next)
	}
}

// detach replaces what the addressable v shares with the original.
func (g *graph) detach(v reflect.Value, info *typeInfo, private bool) {
	if info.flat || g.size > g.limit || !info.needsCopy && !g.listing {
		return
	}
	switch info.class {
	case builtin:
		g.size += new(measure).beyond(v, 0)
		_ = builtinPlan(info.typ).detach(nil, v) // it cannot fail
	case lock:
		if info.typ != reflect.TypeFor[sync.Once]() { // which must go on agreeing with what it has initialized
			v.SetZero()
		}
	case syncMap:
		g.detachSyncMap(as[sync.Map](v))
	case atomicPointer:
		g.detach(pointerIn(v, info), info.elem, true)
	case byKind:
		g.detachParts(v, info, private)
	case readOnly:
	}
}

func (g *graph) detachParts(v reflect.Value, info *typeInfo, private bool) {
	switch v.Kind() {
	case reflect.String:
		g.size += v.Len()
	case reflect.Struct:
		for i := range info.fields {
			if f := &info.fields[i]; f.needsCopy || g.listing && !f.flat {
				g.detach(fieldOf(v, f.index), f.typeInfo, private || f.private)
			}
		}
	case reflect.Array:
		g.detachElements(v, info.elem, private)
	case reflect.Pointer, reflect.Slice, reflect.Map:
		if !v.IsNil() && (v.Kind() != reflect.Pointer || g.owns(v, info, private)) {
			v.Set(g.copyOf(block{v, info, private}))
		}
	case reflect.Interface:
		if v.IsNil() || v.Elem().Kind() == reflect.Pointer && v.Elem().Type().Implements(errorType) {
			return // errors.Is compares such errors by address
		}
		held := infoOf(v.Elem().Type())
		if g.size += held.size; held.needsCopy || g.listing && !held.flat {
			own := addressable(v.Elem())
			g.detach(own, held, private)
			v.Set(own)
		}
	case reflect.Chan, reflect.UnsafePointer:
		g.unsure = g.unsure || !v.IsNil()
	default:
	}
}

func (g *graph) detachElements(v reflect.Value, elem *typeInfo, private bool) {
	if elem.needsCopy || g.listing && !elem.flat {
		for i := range v.Len() {
			g.detach(v.Index(i), elem, private)
		}
	}
}

// detachSyncMap takes a shallow copy, which still has the original's nodes.
func (g *graph) detachSyncMap(m *sync.Map) {
	entries := contentsOf(m)
	*m = sync.Map{}
	info := infoOf(reflect.TypeFor[any]())
	for key, elem := range entries {
		g.size += 2 * info.size
		g.detach(valueAt(&key), info, true)
		g.detach(valueAt(&elem), info, true)
		m.Store(key, elem)
	}
}

func contentsOf(m *sync.Map) map[any]any { return maps.Collect(m.Range) }

// owns reports whether a pointer's target is part of the value, and not something that it only refers to.
func (g *graph) owns(v reflect.Value, info *typeInfo, private bool) bool {
	if info.elem.class == builtin && !v.Elem().IsZero() { // a zero one may be a sentinel
		return true
	}
	if info.elem.synchronizes && !g.owner.isData(info.elem.typ) {
		g.unsure, g.skippedHandle = true, true
		return false
	}
	g.unsure = g.unsure || private || info.elem.hasPrivateField()
	return !g.owner.isInterned(v)
}

// copyOf returns the copy of a block, whose own references are replaced later.
func (g *graph) copyOf(b block) reflect.Value {
	from := referenceOf(b.value)
	for i := range g.count {
		if g.few[i].from == from {
			return g.few[i].to
		}
	}
	to, found := g.many[from]
	if found {
		return to
	}
	if container, ok := g.containers[from]; ok {
		return within(b, container, g.copyOf(container))
	}
	switch to = g.allocate(b); {
	case g.count < len(g.few):
		g.few[g.count] = copied{from, to}
		g.count++
	case g.many == nil:
		g.many = map[reference]reflect.Value{from: to}
	default:
		g.many[from] = to
	}
	return to
}

func (g *graph) allocate(b block) (to reflect.Value) {
	v, info := b.value, b.info
	if v.Kind() == reflect.Map {
		if g.size += v.Len() * (info.key.size + info.elem.size); g.size > g.limit {
			return reflect.Zero(info.typ)
		}
		to = reflect.MakeMapWithSize(info.typ, v.Len())
		g.pending = append(g.pending, unfinished{block{to, info, b.private}, addressable(v)})
		return to
	}
	if g.size += int(b.bytes()); g.size > g.limit {
		return reflect.Zero(info.typ)
	}
	if g.listing && b.bytes() > 0 {
		g.blocks = append(g.blocks, block{addressable(v), info, b.private})
	}
	if v.Kind() == reflect.Slice {
		to = reflect.MakeSlice(info.typ, v.Len(), v.Len())
		reflect.Copy(to, v)
	} else {
		to = reflect.New(info.elem.typ)
		to.Elem().Set(v.Elem())
	}
	if !info.elem.flat {
		g.pending = append(g.pending, unfinished{block: block{to, info, b.private}})
	}
	return to
}

// unfinished is a copy that still holds the original's references, or an empty map.
type unfinished struct {
	block
	entries reflect.Value // the original map
}

// fill finishes the copy of a block.
func (g *graph) fill(b unfinished) {
	switch b.info.typ.Kind() {
	case reflect.Pointer:
		g.detach(b.value.Elem(), b.info.elem, b.private)
	case reflect.Slice:
		g.detachElements(b.value, b.info.elem, b.private)
	default:
		for key, elem := range entries(b.entries) {
			g.detach(key, b.info.key, b.private)
			g.detach(elem, b.info.elem, b.private)
			b.value.SetMapIndex(key, elem)
		}
	}
}

// nestedBlocks finds the references that lead into another block, as those of a linked list to the root
// inside its header do. A copy that knows them keeps them so.
func (g *graph) nestedBlocks() (containers map[reference]block) {
	slices.SortStableFunc(g.blocks, func(a, b block) int {
		return cmp.Or(cmp.Compare(a.value.Pointer(), b.value.Pointer()), cmp.Compare(b.bytes(), a.bytes()))
	})
	var outer block
	for i, b := range g.blocks {
		if i == 0 || b.value.Pointer()+b.bytes() > outer.value.Pointer()+outer.bytes() {
			outer = b
			continue
		}
		if containers == nil {
			containers = map[reference]block{}
		}
		containers[referenceOf(b.value)] = outer
	}
	return containers
}

// within returns the reference that is to the container's copy what b is to the container.
func within(b, container block, to reflect.Value) reflect.Value {
	if to.IsNil() { // the copy has been abandoned
		return reflect.Zero(b.info.typ)
	}
	address := unsafe.Add(to.UnsafePointer(), b.value.Pointer()-container.value.Pointer())
	if b.value.Kind() == reflect.Slice {
		return reflect.SliceAt(b.info.elem.typ, address, b.value.Len())
	}
	return reflect.NewAt(b.info.elem.typ, address)
}
