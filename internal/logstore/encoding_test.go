package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/txid"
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

// decodesStably checks that a record which decodes is the same after another trip, and that no change to
// one byte of it goes unseen.
func decodesStably[R record](t *testing.T, data []byte, at uint, flip byte) {
	data = withChecksum(data)
	r, err := decode[R](data)
	if err != nil {
		return
	}
	again, err := decode[R](encode(r))
	require.NoError(t, err)
	require.Equal(t, fmt.Sprint(r), fmt.Sprint(again)) // as text, in which empty equals nil

	data[at%uint(len(data))] ^= max(flip, 1)
	_, err = decode[R](data)
	require.ErrorIs(t, err, ErrDamaged)
}

func FuzzRecords(f *testing.F) {
	for i, data := range [][]byte{
		encode(header{Node: 1, Run: 2, SeqLimit: 3, Unsettled: true, Losses: 4, LossCause: "\xff"}),
		encode(areaRecord{Cached: true, Losses: 1, DisownedAt: 2}),
		encode(Heuristic{UnixNano: 1, Committed: true, Branches: []HeuristicBranch{{"db", 2}}}),
		encode(DatabaseState{Active: true, Watermark: 3, Kept: []uint64{1, 2}, Requested: 4}),
		encode(Receipt{ID: "1", Text: "2"}),
		encode(Standing{Restored: "backup", Accepted: true, WrittenOff: map[string]uint64{"a": 1, "b": 2}}),
		encode(Verdict{Commit: true, Resources: []string{"a"}, GivenUp: []string{"b"}, Unread: []string{"c"}, Seq: 1}),
		encode(sampleDecision),
	} {
		f.Add(withoutChecksum(data), uint(i), byte(i))
	}
	f.Fuzz(func(t *testing.T, data []byte, at uint, flip byte) {
		decodesStably[header](t, data, at, flip)
		decodesStably[areaRecord](t, data, at, flip)
		decodesStably[Heuristic](t, data, at, flip)
		decodesStably[DatabaseState](t, data, at, flip)
		decodesStably[Receipt](t, data, at, flip)
		decodesStably[Standing](t, data, at, flip)
		decodesStably[Verdict](t, data, at, flip)
		decodesStably[Decision](t, data, at, flip)
	})
}

// FuzzKeys plants one key and value in a log, and lists each kind of record.
func FuzzKeys(f *testing.F) {
	xid := txid.ID{Node: 1, Run: 2, Serial: 3}.Branch("area")
	f.Add(preparedKey("area", xid), []byte(setting("k")))
	f.Add(preparedKey("area", xid), []byte{opSet})
	f.Add([]byte{kindPrepared, 200, 'a'}, []byte{})
	f.Add([]byte{}, []byte{})
	f.Add(markKey("db", 7), []byte{})
	f.Add(markKey("db", 7)[:9], []byte{})
	f.Add(plainKey(kindDecision, sampleDecision.ID), sampleDecision.Encode())
	f.Fuzz(func(t *testing.T, key, value []byte) {
		s, err := Open("log", disk.Options{FS: vfs.NewMem(), MemTableBytes: 16 << 10})
		require.NoError(t, err)
		defer s.Close()
		if s.db.Write(false, func(b disk.Batch) { b.Set(key, value) }) != nil {
			return
		}
		_, _, verifyErr := s.Verify(t.Context())
		prepared, preparedErr := s.AllPrepared()
		marks, marksErr := s.Marks("db")
		if err := errors.Join(preparedErr, marksErr); err != nil {
			require.ErrorIs(t, err, ErrDamaged)
			require.Error(t, verifyErr)
			return
		}
		for _, p := range prepared {
			require.Equal(t, key, preparedKey(p.Area, p.Xid))
		}
		for _, seq := range marks {
			require.Equal(t, key, markKey("db", seq))
		}
		if _, err := s.Decisions(); err != nil {
			require.Error(t, verifyErr)
		}
	})
}
