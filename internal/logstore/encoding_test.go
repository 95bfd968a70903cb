package logstore

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var sampleDecision = Decision{
	ID: "0000000000000001-2-3", UnixNano: 4, Seq: 5, Local: true,
	Branches: []PreparedBranch{{Resource: "not UTF-8: \xff", Receipt: "6"}},
	Sets:     []AreaSet{{Area: "inline", Set: setting("k")}, {Area: "forced"}},
}

func withChecksum(data []byte) []byte {
	return binary.BigEndian.AppendUint32(slices.Clone(data), crc32.Checksum(data, checksumTable))
}

func withoutChecksum(data []byte) []byte { return data[:len(data)-crc32.Size] }

func TestDecisionSurvivesEncodingAndDamageIsSeen(t *testing.T) {
	data := sampleDecision.Encode()
	decoded, err := DecodeDecision(data)
	require.NoError(t, err)
	assert.Equal(t, sampleDecision, decoded)

	for i := range data {
		damaged := slices.Clone(data)
		damaged[i] ^= 1
		for _, input := range [][]byte{damaged, data[:i]} {
			_, err := DecodeDecision(input)
			require.ErrorIs(t, err, ErrDamaged, "byte %d", i)
		}
	}
}

func TestDecisionInANewerFormatIsRefusedByName(t *testing.T) {
	data := withoutChecksum(sampleDecision.Encode())
	data[0] = FormatVersion + 1
	_, err := DecodeDecision(withChecksum(data))
	assert.ErrorContains(t, err, "format version 2")
	assert.NotErrorIs(t, err, ErrDamaged)
}

// FuzzDecodeDecision adds the checksum, which would otherwise stop every input.
func FuzzDecodeDecision(f *testing.F) {
	f.Add(withoutChecksum(sampleDecision.Encode()))
	f.Add(withoutChecksum(Decision{Sets: []AreaSet{{Set: WriteSet{opSet, 9}}}}.Encode()))
	f.Fuzz(func(t *testing.T, data []byte) {
		decision, err := DecodeDecision(withChecksum(data))
		if err != nil {
			return
		}
		for _, s := range decision.Sets {
			require.NoError(t, s.Set.validate())
		}
		again, err := DecodeDecision(decision.Encode())
		require.NoError(t, err)
		require.Equal(t, decision.Encode(), again.Encode())
	})
}

func FuzzWriteSet(f *testing.F) {
	var set WriteSet
	set.Set([]byte("a"), []byte("1"))
	set.SetCached(nil, nil)
	set.Delete([]byte("b"))
	set.DeleteRange([]byte("c"), nil)
	f.Add([]byte(set))
	f.Add([]byte(set[:len(set)-1]))
	f.Add([]byte{opDeleteRange + 1, 0, 0})
	f.Add(binary.AppendUvarint([]byte{opSet}, 1<<63))
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := WriteSet(data).validate(); err != nil {
			require.ErrorIs(t, err, ErrDamaged)
			return
		}
		var rebuilt WriteSet
		for c := range WriteSet(data).changes() {
			require.Contains(t, []byte{opSet, opSetCached, opDelete, opDeleteRange}, c.op)
			rebuilt.add(c.op, c.first, c.second)
		}
		require.Equal(t, slices.Collect(WriteSet(data).changes()), slices.Collect(rebuilt.changes()))
	})
}
