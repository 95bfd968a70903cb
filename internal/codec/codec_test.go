package codec

import (
	"bytes"
	"encoding"
	"encoding/hex"
	"math"
	"math/big"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func refuses[T any](t *testing.T, want string) {
	t.Helper()
	_, err := For[T]()
	for _, part := range []string{want, "encoding.BinaryMarshaler", "Config.Codec", "by reference"} {
		assert.ErrorContains(t, err, part)
	}
}

// inheriting has every marshaler of time.Time, none of which knows of its other field.
type inheriting struct {
	time.Time
	note string
}

func TestTypesThatWouldLoseDataAreRefused(t *testing.T) {
	type line struct{ price int }
	type order struct{ Lines map[string][]*line }
	type count int
	_, _ = line{price: 1}, inheriting{note: ""}
	refuses[order](t, "codec.order.Lines[][].price is unexported and would be lost: export it")
	refuses[inheriting](t, "inheriting.note is unexported")
	refuses[struct{ *inheriting }](t, "inheriting.note is unexported")
	refuses[struct{ count }](t, ".count is unexported")
	refuses[struct{ Done func() }](t, ".Done is a func")
	refuses[[]chan int](t, "[] is a channel")
	refuses[any](t, "is an interface")
	refuses[map[string]any](t, "[] is an interface")
	refuses[map[any]int](t, "[key] is an interface")
	refuses[struct{ binaryCodec }](t, ".binaryCodec is unexported")
	refuses[encoding.BinaryMarshaler](t, "is an interface")
	refuses[map[*int]int](t, "keys that hold pointers")
	refuses[struct{ sync.Mutex }](t, ".Mutex.mu is unexported")
}

func differ[T any](t *testing.T, values ...T) {
	t.Helper()
	c := mustFor[T](t)
	for i, a := range values {
		for j, b := range values {
			assert.Equal(t, i == j, c.Equal(a, b), "%v and %v", a, b)
		}
	}
}

func TestEqual(t *testing.T) {
	now, nan := time.Now(), math.NaN()
	differ(t, nil, []byte{}, []byte{0}, []byte{1})
	differ(t, nil, []int{}, []int{0}, []int{1}, []int{0, 0})
	differ(t, nil, map[int]int{}, map[int]int{0: 0}, map[int]int{0: 1}, map[int]int{1: 0})
	differ(t, map[float64]int{nan: 1, math.NaN(): 1}, map[float64]int{nan: 1, math.NaN(): 2}, map[float64]int{nan: 1, 0: 1})
	differ(t, nil, new(0), new(1))
	differ(t, 0, 1, 1i, complex(nan, 0))
	differ(t, [1]byte{0}, [1]byte{1})
	differ(t, now, now.Add(1))
	differ(t, big.NewInt(1), big.NewInt(-1))
	differ(t, viaBinary{[]byte{1}}, viaBinary{[]byte{2}})
	differ(t, nil, wordSet{}, wordSet{"a": true})
	differ(t, broken{[]int{1}}, broken{[]int{2}})

	assert.True(t, mustFor[float64](t).Equal(0, math.Copysign(0, -1)))
	assert.True(t, mustFor[time.Time](t).Equal(now, now.In(time.FixedZone("", 3600))))
	assert.True(t, mustFor[*big.Float](t).Equal(big.NewFloat(2), big.NewFloat(2).SetPrec(200)))
}

func TestEqualSeesEveryField(t *testing.T) {
	c := mustFor[plain](t)
	rapid.Check(t, func(t *rapid.T) {
		a, other := rapid.Make[plain]().Draw(t, "a"), rapid.Make[plain]().Draw(t, "other")
		for i := range reflect.TypeFor[plain]().NumField() {
			b := a
			valueAt(&b).Field(i).Set(valueAt(&other).Field(i))
			require.Equal(t, reflect.DeepEqual(a, b), c.Equal(a, b))
		}
	})
}

func unstorable[T any](t *testing.T, v T, want error) {
	t.Helper()
	c := mustFor[T](t)
	dst, err := c.Append([]byte("kept"), v)
	assert.ErrorIs(t, err, want)
	assert.Equal(t, "kept", string(dst))
	_, err = c.Clone(v)
	assert.ErrorIs(t, err, want)
	assert.False(t, c.Equal(v, v))
}

func chain(length int) (first, last *node) {
	last = &node{}
	first = last
	for i := 1; i < length; i++ {
		first = &node{i, first}
	}
	return first, last
}

func TestCyclesAreErrors(t *testing.T) {
	for _, length := range []int{1, 2, 3, 1000} {
		first, last := chain(length)
		last.Next = first
		unstorable(t, &node{Next: first}, errCycle)
	}
	type list []list
	l := make(list, 2)
	l[0], l[1] = l, l
	unstorable(t, l, errCycle)

	type table map[int]table
	m := table{}
	m[0] = m
	unstorable(t, m, errCycle)

	shared := &node{Value: 1}
	survives(t, []*node{shared, {Next: shared}, shared})
}

func TestDepthLimit(t *testing.T) {
	deepest, _ := chain(MaxDepth)
	survives(t, deepest)
	unstorable(t, &node{Next: deepest}, errTooDeep)

	type list []list
	_, err := mustFor[list](t).Decode(append(bytes.Repeat([]byte{majorArray | 1}, 1<<20), itemNull))
	assert.ErrorIs(t, err, errTooDeep)
}

func TestReferenceLimit(t *testing.T) {
	c := mustFor[[]*int](t)
	almostSpent := func() *walk { return &walk{references: MaxReferences - 2} }
	assert.NoError(t, c.plan.detach(almostSpent(), valueAt(&[]*int{new(1), nil})))
	assert.ErrorIs(t, c.plan.detach(almostSpent(), valueAt(&[]*int{new(1), new(2)})), errTooLarge)
}

func TestMapKeysThatWouldMergeAreAnError(t *testing.T) {
	now := time.Now()
	_, err := mustFor[map[time.Time]int](t).Append(nil, map[time.Time]int{now: 1, now.Round(0): 2})
	assert.ErrorContains(t, err, "would be stored as one")
}

func TestFailingMarshalers(t *testing.T) {
	c := mustFor[broken](t)
	_, err := c.Append(nil, broken{})
	assert.ErrorIs(t, err, errBroken)
	_, err = c.Decode(appendBytes(nil, nil))
	assert.ErrorIs(t, err, ErrUndecodable)
	_, err = c.Clone(broken{[]int{1}})
	assert.NoError(t, err, "a clone needs no marshaler")

	_, err = mustFor[viaText](t).Append(nil, viaText{})
	assert.ErrorContains(t, err, "text marshaler of codec.viaText: panic")
}

func undecodable[T any](t *testing.T, data []byte) {
	t.Helper()
	v, err := mustFor[T](t).Decode(data)
	assert.ErrorIs(t, err, ErrUndecodable, "%x", data)
	assert.Zero(t, v)
}

func TestDataOfAnotherShapeIsAnError(t *testing.T) {
	pair := encode(t, struct{ A, B int }{1, 2})
	undecodable[struct{ A int }](t, pair)
	undecodable[struct{ A, C int }](t, pair)
	undecodable[struct{ A, B, C int }](t, pair)
	undecodable[struct{ A, B string }](t, pair)
	undecodable[struct{}](t, pair)
	null := encode[*int](t, nil)
	undecodable[int](t, null)
	undecodable[string](t, null)
	undecodable[node](t, null)
	undecodable[time.Time](t, null)
	undecodable[viaBinary](t, null)
	undecodable[int8](t, encode(t, 128))
	undecodable[uint8](t, encode(t, 256))
	undecodable[uint](t, encode(t, -1))
	undecodable[int64](t, encode[uint64](t, 1<<63))
	undecodable[float32](t, encode(t, 1.0))
	undecodable[bool](t, encode(t, 0))
	undecodable[string](t, encode(t, []byte("text")))
	undecodable[[3]int](t, encode(t, [2]int{}))
	undecodable[[3]byte](t, encode(t, [2]byte{}))
	undecodable[big.Int](t, encode(t, []byte{}))
	undecodable[time.Time](t, encode(t, []int{1, 1e9}))
}

func TestDamageIsAnError(t *testing.T) {
	data := encode(t, richSample())
	for n := range data {
		undecodable[rich](t, data[:n])
	}
	undecodable[rich](t, append(data, 0))
	undecodable[int](t, []byte{follows1, 1})
	undecodable[int](t, []byte{follows2, 0, 255})
	undecodable[map[int]int](t, []byte{majorMap | 2, 1, 1, 1, 2})
	undecodable[[]int](t, appendHead(nil, majorArray, math.MaxUint64))
	// Believing this length would take a terabyte.
	undecodable[[][1 << 20]byte](t, append(appendHead(nil, majorArray, 1<<20), make([]byte, 1<<20)...))
}

// decodesOrFails checks that whatever Decode accepts is a sound value.
func decodesOrFails(t *testing.T, c *Codec[rich], data []byte) {
	v, err := c.Decode(data)
	if err != nil {
		require.ErrorIs(t, err, ErrUndecodable)
		return
	}
	clone, err := c.Clone(v)
	require.NoError(t, err)
	require.True(t, c.Equal(v, clone))
}

func TestEveryFlippedBit(t *testing.T) {
	c, data := mustFor[rich](t), encode(t, richSample())
	for bit := range 8 * len(data) {
		data[bit/8] ^= 1 << (bit % 8)
		decodesOrFails(t, c, data)
		data[bit/8] ^= 1 << (bit % 8)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(f, rich{}))
	f.Add(encode(f, richSample()))
	c := mustFor[rich](f)
	f.Fuzz(func(t *testing.T, data []byte) { decodesOrFails(t, c, data) })
}

// Users' disks hold these bytes and fingerprints, so they may never change.
func TestStoredFormat(t *testing.T) {
	type account struct {
		time.Time
		Owner   string
		Balance *big.Int
		Limits  map[string]float32
		Parent  **account
	}
	data := encode(t, account{
		time.Unix(1, 2).In(time.FixedZone("X", -60)), "\xff", big.NewInt(5), map[string]float32{"b": 2, "a": 1.5}, new((*account)(nil)),
	})
	text, err := cbor.Diagnose(data)
	require.NoError(t, err, hex.Dump(data))
	want := `{"0": [1, 2, -60, "X", "X"], "Owner": h'ff', "Limits": {"a": 1.5, "b": 2.0}, "Parent": [null], "Balance": h'0205'}`
	assert.Equal(t, want, text)
	assert.Equal(t, uint64(0x84521c314cddffa6), fingerprintOf[account](t))
}

func fingerprintOf[T any](t *testing.T) uint64 { return mustFor[T](t).Fingerprint() }

func TestFingerprintIgnoresGoNames(t *testing.T) {
	type number int
	type link struct {
		Next  *link `json:"next"`
		Value number
	}
	assert.Equal(t, fingerprintOf[node](t), fingerprintOf[link](t))
	assert.Equal(t, fingerprintOf[struct{ A, B node }](t), fingerprintOf[struct {
		A node
		B link
	}](t))
	assert.Equal(t, fingerprintOf[struct{ node }](t), fingerprintOf[struct{ link }](t))

	renamed, err := mustFor[struct{ link }](t).Decode(encode(t, struct{ node }{node{Value: 7}}))
	require.NoError(t, err)
	assert.EqualValues(t, 7, renamed.Value)
}

func TestEmbeddedTwinsCannotSwapUnnoticed(t *testing.T) {
	type Debit struct{ Cents int }
	type Credit struct{ Cents int }
	type before struct {
		Debit
		Credit
	}
	type after struct {
		Credit
		Debit
	}
	got, err := mustFor[after](t).Decode(encode(t, before{Debit{1}, Credit{2}}))
	require.NoError(t, err)
	assert.Equal(t, after{Credit{2}, Debit{1}}, got)
}

func TestFingerprintTellsShapesApart(t *testing.T) {
	seen := map[uint64]int{}
	for i, of := range []func(*testing.T) uint64{
		fingerprintOf[int], fingerprintOf[int64], fingerprintOf[uint64], fingerprintOf[float64], fingerprintOf[string],
		fingerprintOf[[]byte], fingerprintOf[[2]byte], fingerprintOf[[3]byte], fingerprintOf[[2]int], fingerprintOf[[3]int],
		fingerprintOf[[]int], fingerprintOf[[][]int], fingerprintOf[[][][]int], fingerprintOf[*int],
		fingerprintOf[map[int]string], fingerprintOf[map[string]int], fingerprintOf[map[int]int],
		fingerprintOf[struct{ A int }], fingerprintOf[struct{ B int }], fingerprintOf[struct{ A, B int }],
		fingerprintOf[struct{ A []int }], fingerprintOf[struct{ A []string }],
		fingerprintOf[time.Time], fingerprintOf[big.Int], fingerprintOf[big.Rat], fingerprintOf[viaBinary], fingerprintOf[viaText],
	} {
		require.NotContains(t, seen, of(t), "shape %d", i)
		seen[of(t)] = i
	}
}

func TestScalarsTakeTheFastPath(t *testing.T) {
	numbers, strings, blobs := mustFor[int64](t), mustFor[string](t), mustFor[[]byte](t)
	buf, blob := make([]byte, 0, 64), []byte("blob")
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		data, _ := numbers.Append(buf, 1<<40)
		_, _ = numbers.Decode(data)
		_, _ = strings.Append(buf, "text")
		_, _ = strings.Clone("text")
		_, _ = blobs.Append(buf, blob)
	}))
	assert.EqualValues(t, 1, testing.AllocsPerRun(100, func() { _, _ = blobs.Clone(blob) }))
}

func TestConcurrentUse(t *testing.T) {
	c, v := mustFor[rich](t), richSample()
	var users sync.WaitGroup
	for range 4 {
		users.Go(func() {
			for range 50 {
				data, _ := c.Append(nil, v)
				decoded, _ := c.Decode(data)
				clone, _ := c.Clone(v)
				assert.True(t, c.Equal(v, decoded) && c.Equal(clone, v))
			}
		})
	}
	users.Wait()
}
