package values

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
)

type (
	// limitedPlan has a new field, and optionalPlan one that leaves no trace in the encoding while it is zero.
	limitedPlan struct {
		Name  string
		Extra map[string]any
		Limit int
	}
	optionalPlan struct {
		Name  string
		Extra map[string]any
		Limit int `json:",omitempty"`
	}
	// secretPlan does not survive JSON.
	secretPlan struct {
		Name  string
		Extra any
		code  string
	}
)

func releaseOneLog(t *testing.T) string {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "log")
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/v1/log")))
	return dir
}

func releaseOneRow(t *testing.T, name string) []byte {
	data, err := os.ReadFile("testdata/v1/" + name + ".shared")
	require.NoError(t, err)
	return data
}

// hits returns the values that the caches have for a key.
func (s *service[P]) hits(key int) (values []P) {
	first, found, err := s.byMarshaler.Get(s.Context(), key)
	require.NoError(s, err)
	if found {
		values = append(values, first.item)
	}
	second, found, err := s.byCodec.Get(s.Context(), key)
	require.NoError(s, err)
	if found {
		values = append(values, second)
	}
	return values
}

func TestEntriesOfReleaseOneOpenUntilTheirFieldsChange(t *testing.T) {
	dir := releaseOneLog(t)
	for range 2 {
		s := openDurable[plan](t, dir)
		assert.Equal(t, []plan{gold, gold}, s.hits(1))
		s.close()
	}
	assert.Empty(t, openDurable[optionalPlan](t, dir).hits(1))
}

func TestFieldAddedTogetherWithTheUpgrade(t *testing.T) {
	dir, limited := releaseOneLog(t), limitedPlan{Limit: 1}
	s := openDurable[limitedPlan](t, dir)
	s.put(2, limited)
	s.close()
	s = openDurable[limitedPlan](t, dir)
	assert.Empty(t, s.hits(1))
	assert.Equal(t, []limitedPlan{limited, limited}, s.hits(2))
}

func TestJobsOfReleaseOneMatchAndOpen(t *testing.T) {
	s := openDurable[plan](t, releaseOneLog(t))
	for _, want := range jobs {
		// A match of every field shows too that each is still encoded as release 1 would, and so can read.
		got, found, err := space.TakeIfExists(t.Context(), s.jobs, space.Like(want, "Parent", "Link", "Peer", "Times"))
		require.NoError(t, err)
		require.True(t, found)
		assert.Equal(t, want, got)
	}
}

func TestValuesAreSharedWithReleaseOne(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Database(t)
	admin := pgtest.Pool(t, dsn, 1)
	openReplica[plan](t, dsn).put(1, gold)
	assert.Empty(t, openReplica[optionalPlan](t, dsn).hits(1), "a replica with other fields")
	assert.Equal(t, []plan{gold, gold}, openReplica[plan](t, dsn).hits(1))

	for name, data := range sharedValues(t, admin) {
		ours, err := change.DecodeEntry(data)
		require.NoError(t, err)
		ours.Layout = 0 // a key that release 1 passes over
		assert.Equal(t, releaseOneRow(t, name), ours.Encode())

		_, err = admin.Exec(t.Context(), "update xacache_values set data = $1 where cache = $2", releaseOneRow(t, name), name)
		require.NoError(t, err)
	}
	assert.Equal(t, []plan{gold, gold}, openReplica[plan](t, dsn).hits(1))
	assert.Empty(t, openReplica[limitedPlan](t, dsn).hits(1))
}

func TestDamagedValueIsNotShared(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Database(t)
	writer, reader := openReplica[secretPlan](t, dsn), openReplica[secretPlan](t, dsn)
	whole, lossy := secretPlan{Name: "old"}, secretPlan{Name: "new", code: "1234"}
	writer.put(1, whole)
	require.NoError(t, reader.node.Sync(t.Context()))
	require.Equal(t, []secretPlan{whole, whole}, reader.hits(1))

	writer.put(1, lossy)
	require.NoError(t, reader.node.Sync(t.Context()))
	assert.Equal(t, []secretPlan{lossy, lossy}, writer.hits(1))
	assert.Empty(t, reader.hits(1), "neither damaged nor outdated")
	assert.Empty(t, openReplica[secretPlan](t, dsn).hits(1))
}
