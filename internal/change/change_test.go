package change

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// positionOf returns the position in which exactly the given transactions have ended.
func positionOf(ended []uint64) Position {
	p := Position{Epoch: -7, Next: 1}
	for _, id := range ended {
		p.Next = max(p.Next, id+1)
	}
	for id := uint64(1); id < p.Next; id++ {
		if !slices.Contains(ended, id) {
			p.Open = append(p.Open, id)
		}
	}
	return p
}

func TestPositionsAreSetsOfTransactions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		order := rapid.Permutation([]uint64{1, 2, 3, 4, 5, 6, 7, 8}).Draw(t, "the order of ending")
		cut := rapid.IntRange(0, len(order)-1).Draw(t, "ended at first")
		end := rapid.IntRange(cut+1, len(order)).Draw(t, "ended later")
		earlier, later := positionOf(order[:cut]), positionOf(order[:end])
		assert.True(t, later.Covers(earlier))
		assert.False(t, earlier.Covers(later))

		through := rapid.SampledFrom(order[cut:end]).Draw(t, "the last of a page")
		between := earlier.Toward(later, through)
		for _, id := range order {
			assert.Equal(t, earlier.Includes(id) || id <= through && later.Includes(id), between.Includes(id), id)
		}
		parsed, err := ParsePosition(between.String())
		require.NoError(t, err)
		assert.Equal(t, between, parsed)
	})
}

var (
	someRecord = Record{Tags: []string{"\xff"}, Caches: []Cache{{Name: "a", Cleared: true}, {Name: "b", Created: []string{"\x00"}, Removed: []string{""}}}}
	someEntry  = Entry{Schema: "s", Value: []byte{1}, Tags: []string{"\xff"}, AfterWrite: time.Hour, Priority: 3}
)

func TestDamageIsNoticed(t *testing.T) {
	data := someRecord.Encode()
	decoded, err := DecodeRecord(data)
	require.NoError(t, err)
	assert.Equal(t, someRecord, decoded)
	for i := 1; i < len(data); i++ {
		damaged := slices.Clone(data)
		damaged[i] ^= 4
		for _, bad := range [][]byte{damaged, data[:i]} {
			_, err := DecodeRecord(bad)
			require.ErrorIs(t, err, ErrUnreadable)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(someRecord.Encode())
	f.Add(someEntry.Encode())
	f.Add([]byte("1_3.9.3-5"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if record, err := DecodeRecord(data); err == nil {
			again, err := DecodeRecord(record.Encode())
			require.NoError(t, err)
			assert.Equal(t, slices.Collect(record.Items()), slices.Collect(again.Items()))
		}
		if entry, err := DecodeEntry(data); err == nil {
			again, err := DecodeEntry(entry.Encode())
			require.NoError(t, err)
			assert.Equal(t, entry.Encode(), again.Encode())
		}
		if position, err := ParsePosition(string(data)); err == nil {
			assert.True(t, slices.IsSorted(position.Open))
			assert.True(t, position.Covers(position))
		}
	})
}
