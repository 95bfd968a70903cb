package codec

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"
)

// ErrLossy marks a value that would not come back as it went in. The error names the field, and never its value.
var ErrLossy = errors.New("the value would not come back as it went in")

// Verify returns an error that matches [ErrLossy] unless decoded holds all the data of original.
// With dropUnexported, a struct that has exported fields may lose its others.
func Verify[T any](original, decoded T, dropUnexported bool) error {
	return compare(&comparison{dropUnexported: dropUnexported}, original, decoded).asError(reflect.TypeFor[T]())
}

// Same reports whether a and b hold the same data, unexported fields included.
// With dropUnexported, either may have lost those.
func Same[T any](a, b T, dropUnexported bool) bool {
	return compare(&comparison{symmetric: true, dropUnexported: dropUnexported}, a, b) == nil
}

func compare[T any](c *comparison, a, b T) *difference { return c.run(valueAt(&a), valueAt(&b)) }

// difference is the path to a part in which two values differ. It is immutable.
type difference struct {
	step string
	rest *difference
}

// different is the end of every path.
var different = new(difference)

func (d *difference) under(step string) *difference {
	if d == nil {
		return nil
	}
	return &difference{step, d}
}

func (d *difference) asError(root reflect.Type) error {
	if d == nil {
		return nil
	}
	const longest = 32
	path := []string{pointee(root).String()}
	for ; d != different && len(path) < longest; d = d.rest {
		path = append(path, d.step)
	}
	return fmt.Errorf("%w: %s is lost or changed", ErrLossy, strings.Join(path, ""))
}

// comparison compares a value a with its round trip b, by reflection. These count as the same:
//   - a nil slice or map and an empty one, NaN and NaN, and big numbers of one value;
//   - values with no exported fields, if their own Equal or Cmp method says so;
//   - any two locks, and any two values of a transient field;
//   - an unexported handle, such as a logger or a connection pool, and nil;
//   - times at one instant, if they are unexported or their zones have the same rules from then on.
type comparison struct {
	dropUnexported bool
	// symmetric compares two originals: either may lack a handle, and zones do not count.
	symmetric bool
	// owner hears of every pair of pointers, so the comparison goes on past a difference.
	owner *ownership

	results  map[[2]reference]*difference // nil also while a pair is being compared, which ends a cycle
	depth    int
	deferred []func() *difference // what lies past MaxDepth, to keep a long list off the stack
}

func (c *comparison) run(a, b reflect.Value) *difference {
	d := c.values(a, b, infoOf(a.Type()), false)
	for i := 0; i < len(c.deferred) && c.goesOn(d); i++ {
		d = first(d, c.deferred[i]().under("..."))
	}
	return d
}

func (c *comparison) goesOn(d *difference) bool { return d == nil || c.owner != nil }

func first(a, b *difference) *difference {
	if a != nil {
		return a
	}
	return b
}

func unless(same bool) *difference {
	if same {
		return nil
	}
	return different
}

// values takes addressable values. private says that an unexported field leads to them.
func (c *comparison) values(a, b reflect.Value, info *typeInfo, private bool) *difference {
	switch info.class {
	case builtin:
		if !builtinPlan(info.typ).equal(nil, a, b) {
			return different
		}
		return unless(private || c.symmetric || !definedAs(info.typ, timeType) || sameZone(*as[time.Time](a), *as[time.Time](b)))
	case readOnly:
		if x, ok := reflect.TypeAssert[*time.Location](a); ok { // a Location caches its latest lookup
			return unless(x.String() == b.Interface().(*time.Location).String())
		}
		return unless(reflect.DeepEqual(a.Interface(), b.Interface()))
	case lock:
		return nil
	case syncMap:
		x, y := contentsOf(as[sync.Map](a)), contentsOf(as[sync.Map](b))
		return c.values(valueAt(&x), valueAt(&y), infoOf(reflect.TypeOf(x)), true)
	case atomicPointer:
		return c.values(pointerIn(a, info), pointerIn(b, info), info.elem, true)
	default:
	}
	d := c.parts(a, b, info, private)
	if d != nil && info.equal != nil && info.equal(a, b) {
		return nil
	}
	return d
}

func (c *comparison) parts(a, b reflect.Value, info *typeInfo, private bool) *difference {
	switch kind := a.Kind(); kind {
	case reflect.Float32, reflect.Float64, reflect.Complex64, reflect.Complex128:
		return unless(floatPlan{kind: kind}.equal(nil, a, b))
	case reflect.Struct:
		return c.fields(a, b, info, private)
	case reflect.Array:
		return c.elements(a, b, info.elem, private)
	case reflect.Slice, reflect.Map:
		if a.Len() != b.Len() || a.Len() == 0 {
			return unless(a.Len() == b.Len())
		}
		return c.references(a, b, info, private)
	case reflect.Pointer, reflect.Interface, reflect.Func, reflect.Chan, reflect.UnsafePointer:
		if a.IsNil() || b.IsNil() {
			return unless(a.IsNil() == b.IsNil())
		}
		return c.targets(a, b, info, private)
	default:
		return unless(a.Equal(b))
	}
}

// targets compares what two non-nil values lead to, where reflection can see it.
func (c *comparison) targets(a, b reflect.Value, info *typeInfo, private bool) *difference {
	switch a.Kind() {
	case reflect.Pointer:
		if c.owner != nil {
			c.owner.observe(a, b, info.elem)
		}
		return c.references(a, b, info, private)
	case reflect.Interface:
		if a.Elem().Type() != b.Elem().Type() {
			return different.under(fmt.Sprintf(".(%v)", a.Elem().Type()))
		}
		return c.values(addressable(a.Elem()), addressable(b.Elem()), infoOf(a.Elem().Type()), private)
	case reflect.Chan, reflect.UnsafePointer:
		if c.owner != nil && a.UnsafePointer() != b.UnsafePointer() {
			c.owner.unreachable.Store(true)
		}
	default:
	}
	return nil
}

func (c *comparison) fields(a, b reflect.Value, info *typeInfo, private bool) (d *difference) {
	for i := 0; i < len(info.fields) && c.goesOn(d); i++ {
		f := &info.fields[i]
		x, y := fieldOf(a, f.index), fieldOf(b, f.index)
		if f.transient || f.private && (c.mayDrop(x, y, info) || c.symmetric && c.mayDrop(y, x, info)) {
			continue
		}
		if found := c.values(x, y, f.typeInfo, private || f.private); d == nil && found != nil {
			d = found.under("." + f.name)
		}
	}
	return d
}

// mayDrop reports whether an unexported field of outer was dropped, and that is no loss.
func (c *comparison) mayDrop(original, decoded reflect.Value, outer *typeInfo) bool {
	const lookAhead = 8
	return decoded.IsZero() && (c.dropUnexported && hasExportedFields(outer.typ) || reachesOutside(original, lookAhead))
}

// reachesOutside reports whether v is a handle: a means to reach something that could never be stored.
func reachesOutside(v reflect.Value, depth int) bool {
	switch kind := v.Kind(); {
	case depth == 0 || v.IsZero():
		return false
	case kind == reflect.Func, kind == reflect.Chan:
		return true
	case kind == reflect.Pointer && (infoOf(v.Type().Elem()).synchronizes || slices.Contains(handlePackages, v.Type().Elem().PkgPath())):
		return true
	case kind == reflect.Pointer, kind == reflect.Interface:
		return reachesOutside(v.Elem(), depth-1)
	case kind == reflect.Struct && classOf(v.Type()) == byKind:
		return wrapsHandle(v, depth-1)
	}
	return false
}

// wrapsHandle reports whether a struct holds a handle. A func makes it one only if no data lies beside that.
func wrapsHandle(v reflect.Value, depth int) bool {
	hasFunc, hasData := false, false
	for _, f := range infoOf(v.Type()).fields {
		switch field := v.Field(f.index); {
		case f.transient || field.IsZero():
		case field.Kind() == reflect.Func:
			hasFunc = true
		case reachesOutside(field, depth):
			return true
		default:
			hasData = true
		}
	}
	return hasFunc && !hasData
}

var handlePackages = []string{"context", "log/slog", "os"}

// references compares what two pointers, slices or maps lead to, once for each pair.
func (c *comparison) references(a, b reflect.Value, info *typeInfo, private bool) (d *difference) {
	switch {
	case a.UnsafePointer() == b.UnsafePointer():
		return nil
	case a.Kind() == reflect.Slice && info.elem.typ.Kind() == reflect.Uint8:
		return unless(bytes.Equal(a.Bytes(), b.Bytes()))
	case c.depth == MaxDepth:
		a, b := addressable(a), addressable(b)
		c.deferred = append(c.deferred, func() *difference { return c.references(a, b, info, private) })
		return nil
	}
	pair := [2]reference{referenceOf(a), referenceOf(b)}
	if d, seen := c.results[pair]; seen {
		return d
	}
	if c.results == nil {
		c.results = map[[2]reference]*difference{}
	}
	c.results[pair] = nil
	c.depth++
	switch a.Kind() {
	case reflect.Pointer:
		d = c.values(a.Elem(), b.Elem(), info.elem, private)
	case reflect.Slice:
		d = c.elements(a, b, info.elem, private)
	default:
		d = c.entries(a, b, info, private).under("[]")
	}
	c.depth--
	c.results[pair] = d
	return d
}

func (c *comparison) elements(a, b reflect.Value, elem *typeInfo, private bool) (d *difference) {
	for i := 0; i < a.Len() && c.goesOn(d); i++ {
		d = first(d, c.values(a.Index(i), b.Index(i), elem, private))
	}
	return d.under("[]")
}

// entries compares maps of one size. The keys that a lookup misses, such as times and pointers, are paired by search.
func (c *comparison) entries(a, b reflect.Value, info *typeInfo, private bool) (d *difference) {
	var missed [][2]reflect.Value
	_, other := newEntry(b)
	for key, elem := range entries(a) {
		if found := b.MapIndex(key); found.IsValid() {
			other.Set(found)
			d = first(d, first(c.values(key, key, info.key, private), c.values(elem, other, info.elem, private)))
		} else {
			missed = append(missed, [2]reflect.Value{addressable(key), addressable(elem)})
		}
	}
	if d != nil || len(missed) == 0 {
		return d
	}
	unmatched := map[int64][][2]reflect.Value{}
	for key, elem := range entries(b) {
		if !a.MapIndex(key).IsValid() {
			unmatched[instantOf(key)] = append(unmatched[instantOf(key)], [2]reflect.Value{addressable(key), addressable(elem)})
		}
	}
	for _, entry := range missed {
		candidates := unmatched[instantOf(entry[0])]
		i := slices.IndexFunc(candidates, func(other [2]reflect.Value) bool {
			return c.values(entry[0], other[0], info.key, private) == nil && c.values(entry[1], other[1], info.elem, private) == nil
		})
		if i < 0 {
			return different
		}
		unmatched[instantOf(entry[0])] = slices.Delete(candidates, i, i+1)
	}
	return nil
}

// instantOf narrows the search for a key that is a time.
func instantOf(key reflect.Value) int64 {
	if !definedAs(key.Type(), timeType) {
		return 0
	}
	return as[time.Time](key).UnixNano()
}
