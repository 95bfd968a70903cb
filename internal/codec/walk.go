package codec

import (
	"errors"
	"fmt"
	"math/bits"
	"reflect"
	"unsafe"
)

const (
	// MaxDepth is how many pointers, slices and maps may lie on one path into a value.
	MaxDepth = 10_000
	// MaxReferences is how many pointers, slices and maps a value may hold. Nil ones and []byte do not count;
	// shared ones count each time they are reached.
	MaxReferences = 1 << 24

	depthBits = 14 // MaxDepth < 1<<depthBits
)

const (
	marshalerRemedy = "implement encoding.BinaryMarshaler and BinaryUnmarshaler"
	valueRemedy     = marshalerRemedy + ", set Config.Codec (to cache.JSONCodec[V]{}, for one), or store by reference"
)

// ErrTooLarge marks a value whose encoding would pass its limit.
var ErrTooLarge = errors.New("the encoding is too large")

var (
	errCycle    = errors.New("the value refers to itself: break the cycle, " + valueRemedy)
	errTooDeep  = fmt.Errorf("the value is nested more than %d deep: flatten it, %s", MaxDepth, valueRemedy)
	errTooLarge = fmt.Errorf("the value holds more than %d pointers, slices and maps: split it, %s", MaxReferences, valueRemedy)
)

// A plan knows how to store one type. Every reflect.Value that it is given is addressable and settable.
type plan interface {
	encode(w *walk, dst []byte, v reflect.Value) ([]byte, error)
	// decode fills v, which is zero. Failures are left in w.reader.
	decode(w *walk, v reflect.Value)
	// detach replaces all that v shares with other values by copies.
	detach(w *walk, v reflect.Value) error
	equal(w *walk, a, b reflect.Value) bool
	// shape describes the stored form, without any Go type's name. The label implies the number of parts.
	shape() (label string, parts []plan)
}

// reference identifies what a pointer, slice or map leads to.
type reference struct {
	typ     reflect.Type
	address unsafe.Pointer
	len     int
}

func referenceOf(v reflect.Value) reference {
	r := reference{typ: v.Type(), address: v.UnsafePointer()}
	if v.Kind() == reflect.Slice {
		r.len = v.Len()
	}
	return r
}

// walk is the state of one pass over a value.
type walk struct {
	reader
	depth, references int
	// quota is how many references an encoding may follow before its value's growth is checked. Zero means no check.
	quota int
	// limit is the length that an encoding's buffer may reach. Zero means none.
	limit int
	// unverified takes a marshaler's output without checking it.
	unverified bool

	// equals has the pairs of references that were found equal, once there have been many.
	equals map[[2]reference]bool

	// landmarks[i] is the reference at depth 1<<i of the current path. Meeting the latest again proves
	// a cycle, within a few laps and with no set to keep (Brent's method).
	landmarks [depthBits]reference
}

// descend counts one more level. Unless it fails, the caller calls leave.
func (w *walk) descend() error {
	switch {
	case w.depth == MaxDepth:
		return errTooDeep
	case w.references == MaxReferences:
		return errTooLarge
	case w.references == w.quota && w.quota > 0:
		return errQuota
	}
	w.depth++
	w.references++
	return nil
}

// enter descends into v, a pointer, slice or map.
func (w *walk) enter(v reflect.Value) error {
	here := referenceOf(v)
	if w.depth > 0 && here == w.landmarks[bits.Len(uint(w.depth))-1] {
		return errCycle
	}
	if err := w.descend(); err != nil {
		return err
	}
	if w.depth&(w.depth-1) == 0 {
		w.landmarks[bits.Len(uint(w.depth))-1] = here
	}
	return nil
}

// enterStored descends into a stored pointer, slice or map, and reports false if it is nil or unreadable.
func (w *walk) enterStored() bool {
	if w.err != nil || w.skip(itemNull) {
		return false
	}
	if err := w.descend(); err != nil {
		w.fail(err)
	}
	return w.err == nil
}

// checkLength stops an encoding that has passed its limit.
func (w *walk) checkLength(dst []byte) error {
	if w.limit > 0 && len(dst) > w.limit {
		return ErrTooLarge
	}
	return nil
}

// equalOnce compares what a and b lead to. In a large value it does so once for each pair, which keeps
// the work linear where references are shared.
func (w *walk) equalOnce(a, b reflect.Value, equal func() bool) bool {
	const few = 256
	pair := [2]reference{referenceOf(a), referenceOf(b)}
	if w.equals[pair] {
		return true
	}
	if w.enter(a) != nil {
		return false
	}
	defer w.leave()
	same := equal()
	if same && w.references > few {
		if w.equals == nil {
			w.equals = map[[2]reference]bool{}
		}
		w.equals[pair] = true
	}
	return same
}

func (w *walk) leave() { w.depth-- }

func addressOf(v reflect.Value) unsafe.Pointer { return unsafe.Pointer(v.UnsafeAddr()) }

// as views v as a T, which must have the same underlying type.
func as[T any](v reflect.Value) *T { return (*T)(addressOf(v)) }
