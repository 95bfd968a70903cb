package codec

import (
	"reflect"
	"slices"
	"strings"
	"sync"
)

// class says how a type is copied and compared when its unexported fields count too.
type class uint8

const (
	byKind        class = iota // part by part
	builtin                    // a time or a number of math/big
	readOnly                   // never changed, and often compared by address, so copies share it
	lock                       // holds no data, and a copy gets an unlocked one
	syncMap                    // a sync.Map
	atomicPointer              // an atomic.Pointer[T]
)

// readOnlyPackages have types that a field-by-field copy would break: their pointers are identities,
// lead to the runtime's own memory, or stand for more than their types say.
var readOnlyPackages = []string{"context", "embed", "log/slog", "os", "reflect", "regexp", "runtime", "time", "unique", "weak"}

var errorType = reflect.TypeFor[error]()

func classOf(t reflect.Type) class {
	target := pointee(t)
	switch pkg := target.PkgPath(); {
	case builtinPlan(t) != nil:
		return builtin
	case target.Kind() != reflect.Struct, builtinPlan(target) != nil:
		return byKind
	case t == reflect.TypeFor[sync.Map]():
		return syncMap
	case t.PkgPath() == "sync":
		return lock
	case t.PkgPath() == "sync/atomic" && strings.HasPrefix(t.Name(), "Pointer["):
		return atomicPointer
	case slices.Contains(readOnlyPackages, pkg), strings.HasPrefix(pkg, "internal/"), definedAs(t, addressType):
		return readOnly
	}
	return byKind
}

// typeInfo holds what the copier and the comparison ask of a type, since reflection answers slowly.
type typeInfo struct {
	typ   reflect.Type
	class class
	size  int
	// flat says that assignment copies it whole, and that it holds no string.
	flat bool
	// needsCopy says that assignment leaves something shared or locked.
	needsCopy bool
	// synchronizes says that it has a lock, an atomic or a channel, so other goroutines may be using it.
	synchronizes bool
	// equal is its own Equal or Cmp method, if it is a number or has no exported fields to be compared by.
	equal func(a, b reflect.Value) bool

	key, elem *typeInfo
	fields    []fieldInfo
}

type fieldInfo struct {
	*typeInfo
	name    string
	index   int
	private bool // unexported, and promotes no exported field
	// transient says that the field may differ after a round trip.
	transient bool
}

// typeInfos maps a reflect.Type to its *typeInfo.
var typeInfos sync.Map

func infoOf(t reflect.Type) *typeInfo {
	if info, ok := typeInfos.Load(t); ok {
		return info.(*typeInfo)
	}
	made := map[reflect.Type]*typeInfo{}
	info := describe(t, made)
	for t, info := range made { // only now are they complete
		typeInfos.Store(t, info)
	}
	return info
}

func describe(t reflect.Type, made map[reflect.Type]*typeInfo) *typeInfo {
	if info := made[t]; info != nil {
		return info
	}
	info := &typeInfo{typ: t, class: classOf(t), size: int(t.Size()), synchronizes: holds(t, synchronizes), equal: ownEqual(t)}
	info.needsCopy = info.class != readOnly && (!immutable(t) || info.synchronizes)
	info.flat = !info.needsCopy && !extends(t)
	made[t] = info
	switch kind := t.Kind(); {
	case info.class == atomicPointer:
		info.elem = describe(t.Field(0).Type.Elem(), made) // the type begins with a [0]*T
	case info.class != byKind:
	case kind == reflect.Map:
		info.key, info.elem = describe(t.Key(), made), describe(t.Elem(), made)
	case kind == reflect.Pointer, kind == reflect.Slice, kind == reflect.Array:
		info.elem = describe(t.Elem(), made)
	case kind == reflect.Struct:
		for f := range t.Fields() {
			if holdsData(f) {
				info.fields = append(info.fields, fieldInfo{describe(f.Type, made), f.Name, f.Index[0], isPrivate(f), isTransient(t, f)})
			}
		}
	}
	return info
}

// hasPrivateField reports whether only a decoder could make such a struct, and so may have interned it.
func (info *typeInfo) hasPrivateField() bool {
	return slices.ContainsFunc(info.fields, func(f fieldInfo) bool { return f.private })
}

func isPrivate(f reflect.StructField) bool {
	return !f.IsExported() && (!f.Anonymous || !hasExportedFields(pointee(f.Type)))
}

func hasExportedFields(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(t), reflect.StructField.IsExported)
}

// isTransient reports whether a field is tagged as no part of the data, or is a protobuf message's bookkeeping.
func isTransient(t reflect.Type, f reflect.StructField) bool {
	switch f.Name {
	case "state", "sizeCache":
		if _, generated := reflect.PointerTo(t).MethodByName("ProtoReflect"); generated {
			return true
		}
	case "XXX_sizecache":
		return true
	}
	return f.Tag.Get("xacache") == "transient"
}

// ownEqual returns nil for a struct with exported fields, whose Equal may well compare only an id, unless it is a number.
// The function takes addressable values.
func ownEqual(t reflect.Type) func(a, b reflect.Value) bool {
	if t.Name() == "" || hasExportedFields(t) && !isNumber(t) {
		return nil
	}
	for _, name := range []string{"Equal", "Cmp"} {
		result := map[string]reflect.Kind{"Equal": reflect.Bool, "Cmp": reflect.Int}[name]
		method, ok := reflect.PointerTo(t).MethodByName(name)
		if signature := method.Type; !ok || signature.NumIn() != 2 || pointee(signature.In(1)) != t ||
			signature.NumOut() != 1 || signature.Out(0).Kind() != result {
			continue
		}
		return func(a, b reflect.Value) (equal bool) {
			if !sameExportedFields(a, b) {
				return false
			}
			if method.Type.In(1) != t {
				b = b.Addr()
			}
			_ = guarded(func() error {
				equal = method.Func.Call([]reflect.Value{a.Addr(), b})[0].IsZero() == (result == reflect.Int)
				return nil
			})
			return equal
		}
	}
	return nil
}

// isNumber reports whether t has the methods of a number, as a Kubernetes Quantity does.
func isNumber(t reflect.Type) bool {
	_, compares := reflect.PointerTo(t).MethodByName("Cmp")
	_, signed := reflect.PointerTo(t).MethodByName("Sign")
	return compares && signed
}

func sameExportedFields(a, b reflect.Value) bool {
	return !slices.ContainsFunc(infoOf(a.Type()).fields, func(f fieldInfo) bool {
		return !f.private && !reflect.DeepEqual(fieldOf(a, f.index).Interface(), fieldOf(b, f.index).Interface())
	})
}

// isPlain reports whether all that a t leads to is concrete data, with no unexported reference. A plan can copy that.
func isPlain(t reflect.Type) bool {
	seen := map[*typeInfo]bool{}
	var plain func(*typeInfo) bool
	plain = func(info *typeInfo) bool {
		if seen[info] || info.class == builtin || !info.needsCopy && immutable(info.typ) {
			return true
		}
		seen[info] = true
		switch kind := info.typ.Kind(); {
		case info.class != byKind || info.synchronizes, kind == reflect.Pointer && info.elem.hasPrivateField():
			return false
		case kind == reflect.Struct:
			return !slices.ContainsFunc(info.fields, func(f fieldInfo) bool { return f.private && f.needsCopy || !plain(f.typeInfo) })
		case kind == reflect.Map:
			return immutable(info.key.typ) && plain(info.elem)
		default:
			return info.elem != nil && plain(info.elem)
		}
	}
	return plain(infoOf(t))
}

// fieldOf returns a field of the addressable struct v, settable even if it is unexported.
func fieldOf(v reflect.Value, index int) reflect.Value {
	if v = v.Field(index); v.CanSet() {
		return v
	}
	return reflect.NewAt(v.Type(), addressOf(v)).Elem()
}

// addressable returns a shallow copy of v that can be set.
func addressable(v reflect.Value) reflect.Value {
	own := reflect.New(v.Type()).Elem()
	own.Set(v)
	return own
}

// pointerIn views an atomic.Pointer[T] as the *T that is its only word.
func pointerIn(v reflect.Value, info *typeInfo) reflect.Value {
	return reflect.NewAt(info.elem.typ, addressOf(v)).Elem()
}
