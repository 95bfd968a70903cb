package txid

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/xacache/xacache/xa"
)

func drawID(t *rapid.T) ID {
	return ID{Node(rapid.Uint64().Draw(t, "node")), rapid.Uint64().Draw(t, "run"), rapid.Uint64().Draw(t, "serial")}
}

func TestBranchRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := drawID(t)
		found, ok := Of(id.Branch("db"))
		require.True(t, ok)
		require.Equal(t, id, found)
	})
	longest := ID{math.MaxUint64, math.MaxUint64, math.MaxUint64}
	assert.Equal(t, longest.String(), longest.Branch(strings.Repeat("x", xa.MaxIDBytes)).GlobalID())
}

// Logs and databases keep these, so they must not change.
func TestStoredForms(t *testing.T) {
	id := ID{Node: 0xab_0000_00cd, Run: 2, Serial: 3}
	assert.Equal(t, "xa:2019648360:000000ab000000cd-2-3:db", id.Branch("db").String())
	assert.Equal(t, FenceKey{0xab, 0x200003}, FenceKeyOf(id.Branch("db")))
	assert.Equal(t, "000000ab000000cd", Run{Node: id.Node, Number: 2}.Owner())
	assert.Equal(t, "000000ab000000cd-2", Run{Node: id.Node, Number: 2, Anonymous: true}.Owner())
}

func TestStrangersAreNotOurs(t *testing.T) {
	for _, text := range []string{"", "ab-2-3", "00000000000000AB-2-3", "00000000000000ab-02-3", "00000000000000ab-2", "00000000000000ab-2-x"} {
		_, ok := Parse(text)
		assert.False(t, ok, text)
	}
	ours := ID{1, 2, 3}
	stranger, err := xa.NewXid(Format+1, ours.String(), "db")
	require.NoError(t, err)
	_, ok := Of(stranger)
	assert.False(t, ok)
	assert.NotEqual(t, FenceKeyOf(ours.Branch("db")), FenceKeyOf(stranger))
}

func TestFenceKeysTellRunsApart(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := drawID(t)
		key := FenceKeyOf(id.Branch("db"))
		within := func(number uint64) bool {
			first, last := Run{Node: id.Node, Number: number}.FenceKeys()
			return key.Node == first.Node && first.Transaction <= key.Transaction && key.Transaction <= last.Transaction
		}
		require.True(t, within(id.Run))
		require.False(t, within(id.Run+rapid.Uint64Range(1, 4095).Draw(t, "restarts")))
	})
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{"00000000000000ff-2-3", "00000000000000FF-2-3", "ff-2-3", "0000000000000001-02-3", "--", ""} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if id, ok := Parse(text); ok {
			require.Equal(t, text, id.String())
			again, ok := Of(id.Branch("db"))
			require.True(t, ok)
			require.Equal(t, id, again)
		}
	})
}
