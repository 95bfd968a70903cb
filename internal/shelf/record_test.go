package shelf

import (
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/logstore"
)

func FuzzParseRecord(f *testing.F) {
	sample := Record{
		Deadline: 1 << 60, Limit: 2, AfterAccess: 3, RefreshAt: 4, Priority: 5, Written: -1,
		Tags: []string{"a", "", "\xff"}, Value: []byte("value"),
	}
	data := sample.appendTo(nil)
	parsed, err := parseRecord(data)
	require.NoError(f, err)
	require.Equal(f, sample, parsed)

	for length := range data {
		f.Add(data[:length+1])
	}
	f.Add(binary.AppendUvarint(make([]byte, 7), 1<<63))            // that many tags
	f.Add(binary.AppendUvarint(append(make([]byte, 7), 1), 1<<63)) // a tag that long
	f.Add([]byte{0x80, 0, 0, 0, 0, 0, 0, 0, 0})                    // a padded number
	f.Fuzz(func(t *testing.T, data []byte) {
		record, err := parseRecord(data)
		if err != nil {
			require.ErrorIs(t, err, logstore.ErrDamaged)
			require.Zero(t, record)
			return
		}
		require.Equal(t, data, record.appendTo(nil))
	})
}
