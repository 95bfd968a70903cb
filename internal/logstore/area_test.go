package logstore

import (
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/txid"
)

var someBranch = txid.ID{Node: 1, Run: 1, Serial: 1}.Branch("cache")

func claim(t *testing.T, s *Store, name string, options AreaOptions) *Area {
	t.Helper()
	a, err := s.Claim(name, options)
	require.NoError(t, err)
	return a
}

// setting returns the write set that stores each key under itself.
func setting(keys ...string) (set WriteSet) {
	for _, key := range keys {
		set.SetCached([]byte(key), []byte(key))
	}
	return set
}

func keysOf(t *testing.T, a *Area) (keys []string) {
	t.Helper()
	require.NoError(t, a.Scan(nil, nil, func(key, _ []byte) bool { keys = append(keys, string(key)); return true }))
	return keys
}

func isBlocked(t *testing.T, a *Area, key string) bool {
	t.Helper()
	wait, err := a.Blocked([]byte(key))
	require.NoError(t, err)
	return wait != nil
}

func TestAreasWithOverlappingNamesStayApart(t *testing.T) {
	s := openOn(t, vfs.NewMem())
	short, long := claim(t, s, "a", AreaOptions{}), claim(t, s, "ab", AreaOptions{})
	require.NoError(t, short.Write(setting("bc"), false))
	require.NoError(t, long.Write(setting("c"), false))
	var clearAll WriteSet
	clearAll.DeleteRange(nil, nil)
	require.NoError(t, short.Write(clearAll, false))
	assert.Empty(t, keysOf(t, short))
	assert.Equal(t, []string{"c"}, keysOf(t, long))
}

func TestAreaWaitsAfterACrashUntilARunSettles(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := openOn(t, fs)
	beginRun(t, s)
	require.NoError(t, s.Settle())

	s = openOn(t, afterPowerCut(fs))
	a := claim(t, s, "cache", AreaOptions{})
	assert.True(t, isBlocked(t, a, "k"))
	beginRun(t, s)
	assert.True(t, isBlocked(t, a, "k"))
	require.NoError(t, s.Settle())
	assert.False(t, isBlocked(t, a, "k"))
}

func TestPreparedBranchGuardsItsKeysAfterACrash(t *testing.T) {
	fs := vfs.NewCrashableMem()
	set := setting("k")
	set.DeleteRange([]byte("x"), []byte("z"))
	require.NoError(t, claim(t, openOn(t, fs), "cache", AreaOptions{}).Prepare(someBranch, set))

	fs = afterPowerCut(fs)
	a := claim(t, openOn(t, fs), "cache", AreaOptions{})
	for key, want := range map[string]bool{"k": true, "l": false, "x": true, "y": true, "z": false} {
		assert.Equal(t, want, isBlocked(t, a, key), key)
	}
	for _, want := range []bool{true, false} {
		found, err := a.Complete(someBranch, true)
		require.NoError(t, err)
		assert.Equal(t, want, found)
	}
	assert.False(t, isBlocked(t, a, "k"))
	assert.Equal(t, []string{"k"}, keysOf(t, claim(t, openOn(t, afterPowerCut(fs)), "cache", AreaOptions{})))
}

func TestKeyIsGuardedUntilAllItsBranchesAreComplete(t *testing.T) {
	a := claim(t, openOn(t, vfs.NewMem()), "cache", AreaOptions{})
	other := txid.ID{Node: 1, Run: 1, Serial: 2}.Branch("cache")
	ranged := setting("both")
	ranged.DeleteRange([]byte("x"), nil)
	a.Guard(someBranch, setting("both", "both", "first"))
	a.Guard(other, ranged)
	requireBlocked := func(want ...string) {
		t.Helper()
		var keys, ranges []string
		for _, key := range []string{"both", "first", "free", "y"} {
			if isBlocked(t, a, key) {
				keys = append(keys, key)
			}
			wait, err := a.BlockedRange([]byte(key), PrefixEnd([]byte(key)))
			require.NoError(t, err)
			if wait != nil {
				ranges = append(ranges, key)
			}
		}
		require.Equal(t, want, keys)
		require.Equal(t, want, ranges)
	}
	requireBlocked("both", "first", "y")
	_, err := a.Complete(someBranch, true)
	require.NoError(t, err)
	requireBlocked("both", "y")

	wait, err := a.Blocked([]byte("both"))
	require.NoError(t, err)
	a.Release()
	<-wait
	requireBlocked()
	assert.Zero(t, a.store.restored.Load())
}

func TestLossReachesOnlyCachedAreas(t *testing.T) {
	s := openOn(t, vfs.NewMem())
	strict := claim(t, s, "strict", AreaOptions{Cached: true})
	lenient := claim(t, s, "lenient", AreaOptions{Cached: true, DiscardOnLoss: true})
	original := claim(t, s, "original", AreaOptions{})
	for _, a := range []*Area{strict, lenient, original} {
		require.NoError(t, a.Write(setting("k"), false))
	}
	strict.Release()
	require.NoError(t, s.RecordLoss("the cause"))

	_, err := claim(t, s, "strict", AreaOptions{Cached: true}).Blocked([]byte("k"))
	assert.ErrorIs(t, err, ErrLostCommits)
	assert.ErrorContains(t, err, "the cause")
	assert.False(t, isBlocked(t, lenient, "k"))
	assert.Empty(t, keysOf(t, lenient))
	assert.False(t, isBlocked(t, original, "k"))
	assert.Equal(t, []string{"k"}, keysOf(t, original))
}
