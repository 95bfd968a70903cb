package codec

import (
	"encoding/binary"
	"errors"
	"math"
	"reflect"
	"unsafe"
)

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

func (f floatPlan) shape() (string, []plan) { return f.kind.String(), nil }
