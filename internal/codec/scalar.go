package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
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

func (s scalarPlan) describe(d *description) {
	if s.kind == reflect.Slice {
		d.word("bytes")
	} else {
		d.word(s.kind.String())
	}
}

var errNaNKey = errors.New("the key is or holds a NaN, which equals nothing and could never be found")

// floatPlan stores a float or a complex number. It moves bits, since a conversion can alter a NaN.
type floatPlan struct {
	selfContained
	kind  reflect.Kind
	inKey bool // -0 is stored as 0, and NaN is refused
}

// layout returns the number of floats in the value and the bytes in each.
func (f floatPlan) layout() (parts, size int) {
	switch f.kind {
	case reflect.Float32:
		return 1, 4
	case reflect.Float64:
		return 1, 8
	case reflect.Complex64:
		return 2, 4
	default:
		return 2, 8
	}
}

func floatAt(p unsafe.Pointer, size int) float64 {
	if size == 4 {
		return float64(*(*float32)(p))
	}
	return *(*float64)(p)
}

func (f floatPlan) encode(_ *walk, dst []byte, v reflect.Value) ([]byte, error) {
	parts, size := f.layout()
	if parts > 1 {
		dst = appendLength(dst, majorArray, parts)
	}
	var zero uint64
	for i := range parts {
		p := unsafe.Add(addressOf(v), i*size)
		if x := floatAt(p, size); f.inKey && math.IsNaN(x) {
			return nil, errNaNKey
		} else if f.inKey && x == 0 {
			p = unsafe.Pointer(&zero)
		}
		if size == 4 {
			dst = binary.BigEndian.AppendUint32(append(dst, itemFloat32), *(*uint32)(p))
		} else {
			dst = binary.BigEndian.AppendUint64(append(dst, itemFloat64), *(*uint64)(p))
		}
	}
	return dst, nil
}

func (f floatPlan) decode(w *walk, v reflect.Value) {
	parts, size := f.layout()
	if parts > 1 {
		w.exactLength(majorArray, "a complex number", parts)
	}
	for i := range parts {
		p := unsafe.Add(addressOf(v), i*size)
		switch {
		case size == 4 && w.skip(itemFloat32):
			*(*uint32)(p) = uint32(w.bigEndian(size))
		case size == 8 && w.skip(itemFloat64):
			*(*uint64)(p) = w.bigEndian(size)
		default:
			w.expected("a " + f.kind.String())
		}
		if x := floatAt(p, size); f.inKey && (math.IsNaN(x) || x == 0 && math.Signbit(x)) {
			w.expected("a key without NaN or -0")
		}
	}
}

func (f floatPlan) equal(_ *walk, a, b reflect.Value) bool {
	parts, size := f.layout()
	for i := range parts {
		x, y := floatAt(unsafe.Add(addressOf(a), i*size), size), floatAt(unsafe.Add(addressOf(b), i*size), size)
		if x != y && (!math.IsNaN(x) || !math.IsNaN(y)) {
			return false
		}
	}
	return true
}

func (f floatPlan) describe(d *description) { d.word(f.kind.String()) }
