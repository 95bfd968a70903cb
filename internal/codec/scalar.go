package codec

import (
	"bytes"
	"reflect"
	"unsafe"
)

// selfContained supplies detach to the plans of types that share nothing mutable.
type selfContained struct{}

func (selfContained) detach(*walk, reflect.Value) error { return nil }

// scalarPlan stores a bool, integer or string, or a []byte if its kind is Slice.
// It works on addresses, so that a codec can call it with no reflection and no allocation.
type scalarPlan struct{ kind reflect.Kind }

func (s scalarPlan) append(dst []byte, p unsafe.Pointer) []byte {
	switch s.kind {
	case reflect.Bool:
		if *(*bool)(p) {
			return append(dst, itemTrue)
		}
		return append(dst, itemFalse)
	case reflect.Int:
		return appendInt(dst, int64(*(*int)(p)))
	case reflect.Int8:
		return appendInt(dst, int64(*(*int8)(p)))
	case reflect.Int16:
		return appendInt(dst, int64(*(*int16)(p)))
	case reflect.Int32:
		return appendInt(dst, int64(*(*int32)(p)))
	case reflect.Int64:
		return appendInt(dst, *(*int64)(p))
	case reflect.Uint, reflect.Uintptr:
		return appendHead(dst, majorUint, uint64(*(*uint)(p)))
	case reflect.Uint8:
		return appendHead(dst, majorUint, uint64(*(*uint8)(p)))
	case reflect.Uint16:
		return appendHead(dst, majorUint, uint64(*(*uint16)(p)))
	case reflect.Uint32:
		return appendHead(dst, majorUint, uint64(*(*uint32)(p)))
	case reflect.Uint64:
		return appendHead(dst, majorUint, *(*uint64)(p))
	case reflect.String:
		return appendString(dst, *(*string)(p))
	default:
		if b := *(*[]byte)(p); b != nil {
			return appendBytes(dst, b)
		}
		return append(dst, itemNull)
	}
}

func (s scalarPlan) read(r *reader, p unsafe.Pointer) {
	switch s.kind {
	case reflect.Bool:
		if r.skip(itemTrue) {
			*(*bool)(p) = true
		} else if !r.skip(itemFalse) {
			r.expected("a bool")
		}
	case reflect.Int:
		*(*int)(p) = readSigned[int](r)
	case reflect.Int8:
		*(*int8)(p) = readSigned[int8](r)
	case reflect.Int16:
		*(*int16)(p) = readSigned[int16](r)
	case reflect.Int32:
		*(*int32)(p) = readSigned[int32](r)
	case reflect.Int64:
		*(*int64)(p) = r.int()
	case reflect.Uint, reflect.Uintptr:
		*(*uint)(p) = readUnsigned[uint](r)
	case reflect.Uint8:
		*(*uint8)(p) = readUnsigned[uint8](r)
	case reflect.Uint16:
		*(*uint16)(p) = readUnsigned[uint16](r)
	case reflect.Uint32:
		*(*uint32)(p) = readUnsigned[uint32](r)
	case reflect.Uint64:
		*(*uint64)(p) = readUnsigned[uint64](r)
	case reflect.String:
		*(*string)(p) = r.string()
	default:
		if !r.skip(itemNull) {
			*(*[]byte)(p) = bytes.Clone(r.bytes())
		}
	}
}

func readSigned[N int | int8 | int16 | int32](r *reader) N {
	n := r.int()
	if int64(N(n)) != n {
		r.expected("a smaller integer")
	}
	return N(n)
}

func readUnsigned[N uint | uint8 | uint16 | uint32 | uint64](r *reader) N {
	n := r.head(majorUint, "an unsigned integer")
	if uint64(N(n)) != n {
		r.expected("a smaller integer")
	}
	return N(n)
}

func (s scalarPlan) encode(_ *walk, dst []byte, v reflect.Value) ([]byte, error) {
	return s.append(dst, addressOf(v)), nil
}

func (s scalarPlan) decode(w *walk, v reflect.Value) { s.read(&w.reader, addressOf(v)) }

func (s scalarPlan) unshare(p unsafe.Pointer) {
	if s.kind == reflect.Slice {
		*(*[]byte)(p) = bytes.Clone(*(*[]byte)(p))
	}
}

func (s scalarPlan) detach(_ *walk, v reflect.Value) error {
	s.unshare(addressOf(v))
	return nil
}

func (s scalarPlan) equal(_ *walk, a, b reflect.Value) bool {
	if s.kind == reflect.Slice {
		return a.IsNil() == b.IsNil() && bytes.Equal(a.Bytes(), b.Bytes())
	}
	return a.Equal(b)
}

func (s scalarPlan) shape() (string, []plan) {
	if s.kind == reflect.Slice {
		return "bytes", nil
	}
	return s.kind.String(), nil
}
