package codec

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"net"
	"net/netip"
	"net/url"
	"reflect"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/fxamacker/cbor/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func mustFor[T any](t require.TestingT) *Codec[T] {
	c, err := For[T]()
	require.NoError(t, err)
	return c
}

func encode[T any](t require.TestingT, v T) []byte {
	data, err := mustFor[T](t).Append(nil, v)
	require.NoError(t, err)
	return data
}

// copies returns v's round trip and its clone, having checked what holds for every value.
func copies[T any](t require.TestingT, v T) [2]T {
	c := mustFor[T](t)
	data, err := c.Append([]byte("prefix"), v)
	require.NoError(t, err)
	data, kept := bytes.CutPrefix(data, []byte("prefix"))
	require.True(t, kept)

	mode, err := cbor.DecOptions{MaxNestedLevels: 65535, MaxArrayElements: math.MaxInt32, MaxMapPairs: math.MaxInt32}.DecMode()
	require.NoError(t, err)
	require.NoError(t, mode.Wellformed(data))

	decoded, err := c.Decode(data)
	require.NoError(t, err)
	clear(data) // shows any aliasing
	clone, err := c.Clone(v)
	require.NoError(t, err)
	require.True(t, c.Equal(v, decoded) && c.Equal(decoded, v), "%T differs from its round trip", v)
	require.True(t, c.Equal(v, clone), "%T differs from its clone", v)
	return [2]T{decoded, clone}
}

func survives[T any](t require.TestingT, values ...T) {
	for _, v := range values {
		for _, got := range copies(t, v) {
			require.Equal(t, v, got)
		}
	}
}

func TestScalars(t *testing.T) {
	type name string
	type blob []byte
	survives(t, true, false)
	survives[int64](t, 0, 23, 24, -24, -25, 255, 256, 65535, 65536, 1<<32-1, 1<<32, math.MinInt64, math.MaxInt64)
	survives[uint64](t, 0, math.MaxUint64)
	survives[name](t, "", "héllo", "\xff\x00")
	survives[blob](t, nil, blob{}, blob("abc"))
	survives(t, complex(1, -2))
	survives(t, complex64(complex(1, -2)))
	survives(t, struct{}{})
}

func TestFloatsKeepTheirBits(t *testing.T) {
	for _, bits := range []uint64{1 << 63, 0x7ff0000000000001, 0xfff8000000000123, math.Float64bits(math.Inf(-1))} {
		for _, got := range copies(t, math.Float64frombits(bits)) {
			assert.Equal(t, bits, math.Float64bits(got))
		}
	}
	const signalingNaN uint32 = 0x7f800001
	for _, got := range copies(t, []float32{math.Float32frombits(signalingNaN)}) {
		assert.Equal(t, signalingNaN, math.Float32bits(got[0]))
	}
	for _, got := range copies(t, map[float64]int{math.NaN(): 1, math.NaN(): 2, 1: 3}) {
		assert.Len(t, got, 3)
	}
}

func TestNilAgainstEmpty(t *testing.T) {
	survives(t, nil, []int{}, []int{0})
	survives(t, nil, map[string]int{}, map[string]int{"\xff": 1, "\xfe": 2, "": 3})
	survives[**int](t, nil, new((*int)(nil)), new(new(0)))
	survives[*[]byte](t, nil, new([]byte(nil)), new([]byte{}))
	survives[*wordSet](t, nil, new(wordSet(nil)), new(wordSet{}))
}

func TestTimes(t *testing.T) {
	newYork, err := time.LoadLocation("America/New_York")
	require.NoError(t, err)
	for _, want := range []time.Time{
		{},
		time.Now(),
		time.Date(2026, 1, 2, 3, 4, 5, 999_999_999, newYork),
		time.Date(1800, 1, 1, 0, 0, 0, 1, newYork),
		time.Date(123456, 7, 1, 0, 0, 0, 1, time.FixedZone("", -60)),
		time.Date(-5000, 1, 1, 0, 0, 0, 1, time.FixedZone("odd", 3601)),
		time.Unix(math.MaxInt64, 0).UTC(),
	} {
		for _, got := range copies(t, want) {
			assert.Equal(t, want.Round(0).String(), got.Round(0).String())
			assert.Equal(t, want.Location().String(), got.Location().String())
			assert.Equal(t, want.IsZero(), got.IsZero())
		}
		copies(t, map[time.Time]int{want: 1})
	}
	type stamp time.Time
	survives(t, stamp(time.Unix(1, 2).UTC()), stamp{})
	survives(t, time.Unix(1, 2))
}

func TestTimeKeepsItsOffsetWhereTheLocationDisagrees(t *testing.T) {
	for _, location := range []string{"Local", "Europe/Paris", "No/Such_Place"} {
		got := inZone(time.Unix(0, 0), 1234, "ABC", location)
		assert.Equal(t, "1970-01-01 00:20:34 +0020 ABC", got.String())
	}
}

func TestBigNumbers(t *testing.T) {
	huge := new(big.Int).Lsh(big.NewInt(-3), 500)
	survives(t, nil, new(big.Int), huge)
	for _, want := range []*big.Rat{{}, new(big.Rat).SetFrac(huge, big.NewInt(7))} {
		for _, got := range copies(t, want) {
			assert.Equal(t, want.String(), got.String())
		}
	}
	third := new(big.Float).SetPrec(300).SetMode(big.ToZero).Quo(big.NewFloat(1), big.NewFloat(3))
	roomy := new(big.Float).SetPrec(1000).SetInt64(5)
	spell := func(f *big.Float) string { return fmt.Sprint(f.Text('p', 0), f.Prec(), f.Mode(), f.Acc()) }
	for _, want := range []*big.Float{{}, third, roomy, big.NewFloat(math.Inf(-1)), big.NewFloat(math.Copysign(0, -1))} {
		for _, got := range copies(t, want) {
			assert.Equal(t, spell(want), spell(got))
		}
	}
}

func TestStandardTypes(t *testing.T) {
	survives(t, netip.Addr{}, netip.MustParseAddr("1.2.3.4"), netip.MustParseAddr("::ffff:1.2.3.4"), netip.MustParseAddr("fe80::1%eth0"))
	survives(t, netip.Prefix{}, netip.MustParsePrefix("10.0.0.1/8"))
	survives(t, nil, net.IP{1, 2, 3, 4}, net.ParseIP("1.2.3.4"))
	survives(t, nil, json.RawMessage{}, json.RawMessage(`{ "a": 1 }`))
	survives(t, &url.URL{Scheme: "https", User: url.UserPassword("a", "b"), Host: "example.com", Path: "/x"})
	survives(t, sql.Null[time.Time]{V: time.Unix(1, 0).UTC(), Valid: true})
}

func TestMarshalers(t *testing.T) {
	survives(t, viaBinary{[]byte("abc")})
	survives(t, map[string]viaCBOR{"a": {[]int{1, 2}}})
	survives(t, [1]viaText{{new("text")}})
	survives(t, nil, &viaJSON{[]string{"a"}})
	survives(t, redacted{Secret: "kept"})
	survives(t, nil, wordSet{}, wordSet{"a": true, "b": true, "c": true, "d": true})
	survives(t, overriding{time.Unix(1, 0).UTC(), 7})
	survives(t, boxed[int]{item: 7})
	counts := map[string]int{}
	for i := range 50 {
		counts[fmt.Sprint(i)] = i
	}
	survives(t, viaGob{counts})

	var cyclic loop
	require.NoError(t, cyclic.UnmarshalBinary([]byte{3}))
	survives(t, cyclic)
}

func TestInheritedMarshalerLosesNoField(t *testing.T) {
	type event struct {
		time.Time
		Name string
	}
	type wrapped struct {
		*viaBinary
		Name string
	}
	type outer struct {
		event
		Count int
	}
	e := event{time.Unix(1, 2).UTC(), "name"}
	survives(t, e)
	survives(t, outer{e, 1})
	survives(t, wrapped{nil, "name"}, wrapped{&viaBinary{[]byte("x")}, "name"})
	survives(t, struct {
		netip.Addr
		Port int
	}{netip.IPv6Loopback(), 80})
}

func TestTagsAndEmbeddingHideNothing(t *testing.T) {
	type left struct{ ID, Shared int }
	type right struct{ ID, Shared int }
	type sample struct {
		left
		*right
		ID      int
		Hidden  string `json:"-" cbor:"-"`
		Empty   []int  `json:",omitempty"`
		Renamed int    `cbor:"ID"`
		_       int
		marker  struct{}
	}
	survives(t, sample{left: left{1, 2}, right: &right{3, 4}, ID: 5, Hidden: "h", Empty: []int{}, Renamed: 6, marker: struct{}{}})
}

func TestLargeValues(t *testing.T) {
	list, table := make([]int32, 200_000), map[int]bool{}
	for i := range list {
		list[i] = int32(i)
		table[i%20_000] = true
	}
	survives(t, list)
	survives(t, table)
	survives(t, make([][5000]byte, 3))
}

// scribble overwrites all that v leads to.
func scribble(v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		if !v.IsNil() {
			scribble(v.Elem())
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			scribble(v.Index(i))
		}
	case reflect.Struct:
		for _, field := range v.Fields() {
			scribble(field)
		}
	case reflect.Map:
		for _, elem := range v.Seq2() {
			scribble(elem)
		}
		v.Clear()
	}
	if v.CanSet() {
		v.SetZero()
	}
}

func TestAnyValueSurvivesAndSharesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.Make[plain]().Draw(t, "value")
		v.String += string(rapid.SliceOf(rapid.Byte()).Draw(t, "bytes of the string"))
		before := encode(t, v)
		for _, got := range copies(t, v) {
			require.Equal(t, v, got)
			scribble(reflect.ValueOf(&got))
			require.Equal(t, before, encode(t, v))
		}
	})
}

func TestCloneSharesNothingInsideOpaqueTypes(t *testing.T) {
	v := richSample()
	clone := copies(t, v)[1]
	clone.Int.Bits()[0]++
	clone.Rat.Num().Bits()[0]++
	clone.Float.SetFloat64(1.25)
	clone.Binary.data[0]++
	clone.CBOR.items[0]++
	assert.Equal(t, encode(t, richSample()), encode(t, v))

	raw := []byte{1}
	copies(t, raw)[1][0]++
	assert.Equal(t, []byte{1}, raw)
}
