package codec

import (
	"math/big"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
)

func TestImmutable(t *testing.T) {
	assert.True(t, Immutable[int64]())
	assert.True(t, Immutable[[2]string]())
	assert.True(t, Immutable[inheriting]())
	assert.True(t, Immutable[netip.AddrPort]())

	assert.False(t, Immutable[[]byte]())
	assert.False(t, Immutable[*time.Time]())
	assert.False(t, Immutable[[1]viaText]())
	assert.False(t, Immutable[big.Int]())
	assert.False(t, Immutable[any]())
	assert.False(t, Immutable[map[int]int]())
}

func tellsNil[T any](t *testing.T, notNil T) {
	t.Helper()
	var zero T
	isNil := NilCheck[T]()
	assert.True(t, isNil(zero))
	assert.False(t, isNil(notNil))
	assert.Zero(t, testing.AllocsPerRun(10, func() { isNil(notNil) }))
}

func TestNilCheck(t *testing.T) {
	assert.Nil(t, NilCheck[int]())
	assert.Nil(t, NilCheck[[]int]())
	assert.Nil(t, NilCheck[map[int]int]())
	tellsNil(t, new(0))
	tellsNil(t, func() {})
	tellsNil(t, make(chan int))
	tellsNil(t, errBroken)
	tellsNil[any](t, []int(nil))
	assert.True(t, NilCheck[any]()((*int)(nil)))
}

func sizeOf[T any](v T) int { return Sizer[T]()(v) }

func TestSizerCountsWhatAValueHolds(t *testing.T) {
	const payload = 100_000
	text := strings.Repeat("x", payload)
	cyclic := &tree{Label: text, Index: map[int8]*tree{}}
	for i := range int8(20) {
		cyclic.Index[i] = &tree{Index: map[int8]*tree{0: cyclic}}
	}
	for i, size := range []int{
		sizeOf(text),
		sizeOf([payload]byte{}),
		sizeOf(make([]int32, payload/4)),
		sizeOf([]string{text[:payload/2], text[payload/2:]}),
		sizeOf(map[string]any{"a": &text}),
		sizeOf(&viaBinary{[]byte(text)}),
		sizeOf(new(big.Int).Lsh(big.NewInt(1), 8*payload)),
		sizeOf(cyclic),
	} {
		assert.InEpsilon(t, payload, size, 0.03, "value %d", i)
	}
	long, _ := chain(2 * MaxDepth)
	assert.InEpsilon(t, MaxDepth*int(unsafe.Sizeof(node{})), sizeOf(long), 0.01)
	assert.EqualValues(t, unsafe.Sizeof(time.Time{}), sizeOf(time.Now()))
}

func TestSizerStaysOutOfGuardedState(t *testing.T) {
	type guardedState struct {
		sync.Mutex
		items map[int]string
	}
	state := &guardedState{items: map[int]string{1: strings.Repeat("x", 1000)}}
	assert.Less(t, sizeOf(state), 100)
}

func TestSizerAllocatesNothingForSimpleTypes(t *testing.T) {
	fixed, text, blob, data := Sizer[[4]int](), Sizer[string](), Sizer[[]byte](), []byte("blob")
	assert.Zero(t, testing.AllocsPerRun(10, func() { _ = fixed([4]int{}) + text("text") + blob(data) }))
}
