package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"unicode/utf8"
)

// ErrUndecodable marks bytes that are damaged, or were written for a type of another shape.
var ErrUndecodable = errors.New("stored data is damaged or was written for another type")

// CBOR's major types, in the top three bits of an item's first byte.
const (
	majorUint byte = iota << 5
	majorNegative
	majorBytes
	majorText
	majorArray
	majorMap

	majorMask byte = 0xe0
)

// The low five bits hold a small argument, or say how long the one that follows is.
const (
	follows1 byte = 24 + iota
	follows2
	follows4
	follows8
)

const (
	itemFalse   byte = 0xf4
	itemTrue    byte = 0xf5
	itemNull    byte = 0xf6
	itemFloat32 byte = 0xfa
	itemFloat64 byte = 0xfb
)

func appendHead(dst []byte, major byte, n uint64) []byte {
	switch {
	case n < uint64(follows1):
		return append(dst, major|byte(n))
	case n <= math.MaxUint8:
		return append(dst, major|follows1, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(dst, major|follows2), uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(dst, major|follows4), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(dst, major|follows8), n)
}

func appendLength(dst []byte, major byte, n int) []byte {
	return appendHead(dst, major, uint64(n))
}

func appendInt(dst []byte, n int64) []byte {
	if n < 0 {
		return appendHead(dst, majorNegative, uint64(^n))
	}
	return appendHead(dst, majorUint, uint64(n))
}

func appendBytes(dst, b []byte) []byte {
	return append(appendLength(dst, majorBytes, len(b)), b...)
}

func appendString(dst []byte, s string) []byte {
	major := majorText
	if !utf8.ValidString(s) {
		major = majorBytes
	}
	return append(appendLength(dst, major, len(s)), s...)
}

// reader takes CBOR items from the front of data. The first failure sticks, and later reads return zeros.
type reader struct {
	data   []byte
	offset int
	err    error
}

func (r *reader) fail(cause error) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: near byte %d: %w", ErrUndecodable, r.offset, cause)
	}
	r.offset = len(r.data)
}

func (r *reader) expected(what string) {
	if r.err == nil {
		r.fail(errors.New("expected " + what))
	}
}

// finish returns the outcome of reading a whole value.
func (r *reader) finish() error {
	if r.remaining() > 0 {
		r.expected("the end of the data")
	}
	return r.err
}

func (r *reader) remaining() int { return len(r.data) - r.offset }

// skip consumes the next byte if it is b.
func (r *reader) skip(b byte) bool {
	if r.remaining() == 0 || r.data[r.offset] != b {
		return false
	}
	r.offset++
	return true
}

func (r *reader) nextIs(major byte) bool {
	return r.remaining() > 0 && r.data[r.offset]&majorMask == major
}

// take returns the next n bytes, uncopied.
func (r *reader) take(n int) []byte {
	if n > r.remaining() {
		r.expected("more data")
		return nil
	}
	r.offset += n
	return r.data[r.offset-n : r.offset]
}

func (r *reader) bigEndian(size int) (n uint64) {
	for _, b := range r.take(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (r *reader) head(major byte, what string) uint64 {
	if !r.nextIs(major) || r.data[r.offset]&^majorMask > follows8 {
		r.expected(what)
		return 0
	}
	low := r.data[r.offset] &^ majorMask
	r.offset++
	if low < follows1 {
		return uint64(low)
	}
	size := 1 << (low - follows1)
	n := r.bigEndian(size)
	if n < uint64(follows1) || n>>(size/2*8) == 0 {
		r.expected(what + " in its shortest form")
		return 0
	}
	return n
}

// length reads the head of something whose every element takes at least a byte.
func (r *reader) length(major byte, what string) int {
	n := r.head(major, what)
	if n > uint64(r.remaining()) {
		r.expected("more data")
		return 0
	}
	return int(n)
}

func (r *reader) exactLength(major byte, what string, want int) {
	if n := r.length(major, what); n != want {
		r.expected(fmt.Sprintf("%s of length %d, not %d", what, want, n))
	}
}

func (r *reader) int() int64 {
	major, flip := majorUint, int64(0)
	if r.nextIs(majorNegative) {
		major, flip = majorNegative, -1
	}
	n := r.head(major, "an integer")
	if n > math.MaxInt64 {
		r.expected("a smaller integer")
	}
	return int64(n) ^ flip
}

// bytes returns a byte string, uncopied.
func (r *reader) bytes() []byte { return r.take(r.length(majorBytes, "a byte string")) }

func (r *reader) string() string {
	major := majorText
	if r.nextIs(majorBytes) {
		major = majorBytes
	}
	b := r.take(r.length(major, "a string"))
	if utf8.Valid(b) != (major == majorText) {
		r.expected("a string")
	}
	return string(b)
}
