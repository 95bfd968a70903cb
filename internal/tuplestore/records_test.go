package tuplestore

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/codec"
	"github.com/xacache/xacache/internal/tuple"
)

// decodesExactly checks that a record is refused, or else is the one that data spells.
func decodesExactly[T any](t *testing.T, c *codec.Codec[T], data []byte) (decodes bool) {
	record, err := c.Decode(data)
	if err != nil {
		require.ErrorIs(t, err, codec.ErrUndecodable)
		return false
	}
	require.Equal(t, data, encode(c, record, 0))
	return true
}

func FuzzRecords(f *testing.F) {
	terms := []tuple.Term{{1}, {2}}
	for _, data := range [][]byte{
		encodeEntry(tuple.Entry{Lease: tuple.Lease{Expires: 1 << 60}, Type: "job", Terms: terms, Data: []byte("data")}),
		encode(amendmentCodec, amendmentRecord{Expires: 1, Rollbacks: 2}, 0),
		encode(registrationCodec, registrationRecord{"name", 1, []tuple.Pattern{terms, {}}, tuple.Visible, "\xff", 2}, 0),
	} {
		f.Add(data)
		f.Add(data[:len(data)-1])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		decodesExactly(t, amendmentCodec, data)
		decodesExactly(t, registrationCodec, data)
		if entry := decodeEntry(7, data); decodesExactly(t, entryCodec, data) {
			require.Equal(t, data, encodeEntry(entry))
		} else {
			require.Equal(t, tuple.Entry{Lease: tuple.Lease{ID: 7}, Data: data}, entry, "a damaged entry has no type, and keeps its bytes")
		}
	})
}
