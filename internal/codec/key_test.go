package codec

import (
	"bytes"
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func mustForKey[K comparable](t *testing.T) *KeyCodec[K] {
	c, err := ForKey[K]()
	require.NoError(t, err)
	return c
}

// lossyID has a marshaler that would give all keys one encoding.
type lossyID int

func (lossyID) MarshalBinary() ([]byte, error) { return nil, nil }
func (*lossyID) UnmarshalBinary([]byte) error  { return nil }

func TestKeyEncodingsAreEqualWhenKeysAre(t *testing.T) {
	type key struct {
		Words   [2]string
		number  complex64
		ID      lossyID
		Address netip.AddrPort
	}
	c := mustForKey[key](t)
	words := rapid.SampledFrom([]string{"", "a", "aa", "\xff"})
	floats := rapid.SampledFrom([]float32{0, float32(math.Copysign(0, -1)), 1})
	addresses := rapid.SampledFrom([]netip.Addr{
		{}, netip.MustParseAddr("1.2.3.4"), netip.MustParseAddr("::ffff:1.2.3.4"), netip.MustParseAddr("::ffff:1.2.3.4%a"),
	})
	keys := rapid.Custom(func(t *rapid.T) key {
		return key{
			[2]string{words.Draw(t, "word"), words.Draw(t, "word")}, complex(floats.Draw(t, "real"), floats.Draw(t, "imaginary")),
			lossyID(rapid.IntRange(0, 1).Draw(t, "id")), netip.AddrPortFrom(addresses.Draw(t, "address"), 80),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		encodings := map[key][]byte{}
		for _, k := range rapid.SliceOfN(keys, 40, 40).Draw(t, "keys") {
			data, err := c.Append(nil, k)
			require.NoError(t, err)
			decoded, err := c.Decode(data)
			require.NoError(t, err)
			require.Equal(t, k, decoded)
			for other, otherData := range encodings {
				require.Equal(t, k == other, bytes.HasPrefix(data, otherData))
			}
			encodings[k] = data
		}
	})
}

func TestFloatKeys(t *testing.T) {
	c, minusZero := mustForKey[float64](t), math.Copysign(0, -1)
	data, err := c.Append(nil, minusZero)
	require.NoError(t, err)
	assert.Equal(t, encode(t, 0.0), data)
	_, err = c.Append(nil, math.NaN())
	assert.ErrorIs(t, err, errNaNKey)
	for _, impossible := range []float64{minusZero, math.NaN()} {
		_, err = c.Decode(encode(t, impossible))
		assert.ErrorIs(t, err, ErrUndecodable)
	}
}

func keyRefusal[K comparable]() error {
	_, err := ForKey[K]()
	return err
}

func TestKeysWithIdentityAreRefused(t *testing.T) {
	assert.ErrorContains(t, keyRefusal[*int](), "is a pointer")
	assert.ErrorContains(t, keyRefusal[[1]chan int](), "[] is a channel")
	assert.ErrorContains(t, keyRefusal[struct{ ID any }](), ".ID is an interface")
	assert.ErrorContains(t, keyRefusal[struct{ Day time.Time }](), ".Day is a time.Time")
}

func TestKeyFingerprint(t *testing.T) {
	assert.Equal(t, mustForKey[int](t).Fingerprint(), mustForKey[lossyID](t).Fingerprint())
	assert.NotEqual(t, mustForKey[int](t).Fingerprint(), mustForKey[string](t).Fingerprint())
}

func TestKeyCheck(t *testing.T) {
	assert.Nil(t, KeyCheck[string]())
	assert.Nil(t, KeyCheck[time.Time]())
	assert.Nil(t, KeyCheck[struct{ Parent *int }]())

	assert.ErrorIs(t, KeyCheck[*int]()(nil), errNilKey)
	assert.NoError(t, KeyCheck[*int]()(new(1)))
	assert.ErrorIs(t, KeyCheck[[1]struct{ X float64 }]()([1]struct{ X float64 }{{math.NaN()}}), errNaNKey)

	check := KeyCheck[any]()
	assert.NoError(t, check(1.5))
	assert.ErrorIs(t, check(nil), errNilKey)
	assert.ErrorIs(t, check((*int)(nil)), errNilKey)
	assert.ErrorIs(t, check([2]any{1, complex(0, math.NaN())}), errNaNKey)
	assert.ErrorContains(t, check([]int{1}), "cannot be hashed")
	assert.ErrorContains(t, check(struct{ Inner any }{map[int]int{}}), "cannot be hashed")
}

func TestCommonKeysAllocateNothing(t *testing.T) {
	type name string
	numbers, names, check := mustForKey[uint32](t), mustForKey[name](t), KeyCheck[float64]()
	buf := make([]byte, 0, 64)
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		_, _ = numbers.Append(buf, 1<<20)
		_, _ = names.Append(buf, "name")
		_ = check(1.5)
	}))
}

// Two stored keys that decoded to one would be two entries for it.
func FuzzDecodeKey(f *testing.F) {
	type key struct {
		Words   [2]string
		number  complex64
		Ratio   float64
		ID      lossyID
		Digest  [3]byte
		Flag    bool
		Address netip.AddrPort
	}
	c, err := ForKey[key]()
	require.NoError(f, err)
	for _, k := range []key{{}, {[2]string{"a", "\xff"}, 1 + 2i, -0.5, -300, [3]byte{1}, true, netip.MustParseAddrPort("[::1%a]:80")}} {
		data, err := c.Append(nil, k)
		require.NoError(f, err)
		f.Add(data)
		f.Add(data[:len(data)-1])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		k, err := c.Decode(data)
		if err != nil {
			require.ErrorIs(t, err, ErrUndecodable)
			return
		}
		again, err := c.Append(nil, k)
		require.NoError(t, err)
		require.Equal(t, data, again)
	})
}
