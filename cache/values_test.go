package cache_test

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"log/slog"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
)

// customer shapes its JSON for an API.
type customer struct {
	Name  string
	Roles []string
	hash  string
}

func (c customer) MarshalJSON() ([]byte, error)     { return json.Marshal(c.Name) }
func (c *customer) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &c.Name) }

// ownJSON is a program's own codec.
type ownJSON[V any] struct{}

func (ownJSON[V]) Encode(value V) ([]byte, error) { return json.Marshal(value) }

func (ownJSON[V]) Decode(data []byte) (value V, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}

func durable[V any](w *world, codec cache.Codec[V]) *cache.Cache[int, V] {
	w.Helper()
	c, err := cache.Create(w.caches, "c", cache.Config[int, V]{Durable: true, AutoCommit: true, Codec: codec})
	require.NoError(w, err)
	return c
}

func valuesOf[V any](w *world, c *cache.Cache[int, V], keys ...int) map[int]V {
	w.Helper()
	values, err := c.GetAll(w.ctx, keys)
	require.NoError(w, err)
	return values
}

func outlastsRestart[V any](t *testing.T, codec cache.Codec[V], value V) {
	t.Helper()
	inWorld(t, func(w *world) {
		c := durable(w, codec)
		require.NoError(w, c.Put(w.ctx, 1, value))
		assert.Equal(w, map[int]V{1: value}, valuesOf(w, c, 1), "in memory")
		w.restart()
		assert.Equal(w, map[int]V{1: value}, valuesOf(w, durable(w, codec), 1), "from the disk")
	})
}

func TestValueThatItsEncodingDamagesStaysInMemory(t *testing.T) {
	for name, codec := range map[string]cache.Codec[customer]{
		"marshaler": nil, "own codec": ownJSON[customer]{}, "JSONCodec": cache.JSONCodec[customer]{},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				var logged bytes.Buffer
				w.config.Logger = slog.New(slog.NewTextHandler(&logged, nil))
				w.restart()
				c := durable(w, codec)
				whole, lossy := customer{Name: "old"}, customer{Name: "new", hash: "bcrypt"}
				require.NoError(w, c.PutAll(w.ctx, map[int]customer{1: whole, 2: whole, 3: whole}))
				require.NoError(w, c.Put(w.ctx, 1, lossy))
				require.NoError(w, w.tm.Run(w.ctx, func(tx context.Context) error { return c.Put(tx, 2, lossy) }))
				require.NoError(w, third(c.GetOrLoad(w.ctx, 4, func(context.Context, int) (customer, error) { return lossy, nil })))
				assert.Equal(w, map[int]customer{1: lossy, 2: lossy, 3: whole, 4: lossy}, valuesOf(w, c, 1, 2, 3, 4))

				w.restart()
				assert.Equal(w, map[int]customer{3: whole}, valuesOf(w, durable(w, codec), 1, 2, 3, 4), "neither damaged nor outdated")
				assert.Equal(w, 1, strings.Count(logged.String(), "customer.hash is lost"), logged.String())
				assert.NotContains(w, logged.String(), "bcrypt")
			})
		})
	}
}

func TestExportedFieldsOutlastALossyMarshaler(t *testing.T) {
	outlastsRestart(t, nil, customer{Name: "ann", Roles: []string{"admin"}})
}

func TestComparisonsSeeWhatAnEncodingHides(t *testing.T) {
	for _, codec := range []cache.Codec[customer]{nil, ownJSON[customer]{}} {
		inWorld(t, func(w *world) {
			c, stored := durable(w, codec), customer{"ann", []string{"admin"}, "new"}
			require.NoError(w, c.Put(w.ctx, 1, stored))
			for _, other := range []customer{{"ann", []string{"admin"}, "old"}, {"ann", []string{"guest"}, "new"}} {
				replaced, err := c.CompareAndReplace(w.ctx, 1, other, customer{})
				require.NoError(w, err)
				assert.False(w, replaced, other)
			}
			removed, err := c.CompareAndRemove(w.ctx, 1, stored)
			require.NoError(w, err)
			assert.True(w, removed)
		})
	}
}

func TestJSONCodec(t *testing.T) {
	type document = map[string]any
	_, err := cache.Create(newVolatile(t, cache.ManagerConfig{}), "c", cache.Config[int, document]{})
	assert.ErrorContains(t, err, "cache.JSONCodec")

	outlastsRestart(t, cache.JSONCodec[document]{}, document{"name": "ann", "scores": []any{1.5, nil}})
	outlastsRestart(t, &cache.JSONCodec[document]{}, document{"id": int64(1<<53 + 1), "ratio": math.Inf(1), "text": "\xff"})
	outlastsRestart[any](t, cache.JSONCodec[any]{}, 7)
}

// entModel has the unexported fields that ent generates.
type (
	entConfig struct {
		driver any
		log    func(...any)
	}
	entEdges struct {
		Friends     []*entModel `json:"friends,omitempty"`
		loadedTypes [1]bool
	}
	entModel struct {
		entConfig `json:"-"`
		ID        int      `json:"id,omitempty"`
		Edges     entEdges `json:"edges"`
		ownerID   *int
	}
)

func TestJSONCodecCanDropUnexportedFields(t *testing.T) {
	inWorld(t, func(w *world) {
		codec, config := cache.JSONCodec[*entModel]{DropUnexported: true}, entConfig{new(sql.DB), w.Log}
		value := &entModel{config, 1, entEdges{[]*entModel{{entConfig: config, ID: 2}}, [1]bool{true}}, new(3)}
		c := durable(w, codec)
		require.NoError(w, c.Put(w.ctx, 1, value))
		hit := valuesOf(w, c, 1)[1]
		assert.Same(w, config.driver, hit.driver)
		assert.NotSame(w, value.Edges.Friends[0], hit.Edges.Friends[0])
		assert.True(w, hit.Edges.loadedTypes[0])

		w.restart()
		c = durable(w, codec)
		assert.Equal(w, &entModel{ID: 1, Edges: entEdges{Friends: []*entModel{{ID: 2}}}}, valuesOf(w, c, 1)[1])
		removed, err := c.CompareAndRemove(w.ctx, 1, value)
		require.NoError(w, err)
		assert.True(w, removed)
	})
}

// blob keeps the slices that it is given and returns.
type blob struct{ data []byte }

func (b blob) MarshalBinary() ([]byte, error) { return b.data, nil }

func (b *blob) UnmarshalBinary(data []byte) error {
	b.data = data
	return nil
}

func TestBinaryCodec(t *testing.T) {
	type promoted struct {
		blob
		onChange func()
	}
	outlastsRestart(t, cache.BinaryCodec[blob]{}, blob{[]byte("data")})
	outlastsRestart(t, cache.BinaryCodec[*promoted]{}, &promoted{blob{[]byte("data")}, nil})

	_, err := cache.Create(newVolatile(t, cache.ManagerConfig{}), "c", cache.Config[int, int]{Codec: cache.BinaryCodec[int]{}})
	assert.ErrorContains(t, err, "lacks MarshalBinary")
}

// byName is a codec that says what its values' data is.
type byName struct{ ownJSON[customer] }

func (byName) Equal(a, b customer) bool { return a.Name == b.Name }

func TestCodecWithItsOwnEqual(t *testing.T) {
	inWorld(t, func(w *world) {
		require.NoError(w, durable(w, byName{}).Put(w.ctx, 1, customer{Name: "ann", hash: "memo"}))
		w.restart()
		assert.Equal(w, map[int]customer{1: {Name: "ann"}}, valuesOf(w, durable(w, byName{}), 1))
	})
}

// viaJSON has the binary methods that Redis clients ask for.
type viaJSON[T any] struct{ Item T }

func (v viaJSON[T]) MarshalBinary() ([]byte, error)     { return json.Marshal(v.Item) }
func (v *viaJSON[T]) UnmarshalBinary(data []byte) error { return json.Unmarshal(data, &v.Item) }

func dropsEntries[Old, New any](t *testing.T, oldCodec cache.Codec[Old], newCodec cache.Codec[New]) {
	t.Helper()
	inWorld(t, func(w *world) {
		var old Old
		require.NoError(w, durable(w, oldCodec).Put(w.ctx, 1, old))
		w.restart()
		assert.Empty(w, valuesOf(w, durable(w, newCodec), 1))
		assert.Zero(w, w.storedRows())
	})
}

func TestChangedFieldsDropEntriesOfAnyEncoding(t *testing.T) {
	type (
		before struct{ Extra any }
		after  struct {
			Extra any
			Limit int `json:",omitempty"`
		}
		named   struct{ Name string }
		renamed struct {
			Name string `json:"name_"`
		}
	)
	dropsEntries[viaJSON[before], viaJSON[after]](t, nil, nil)
	dropsEntries[struct{ Plan viaJSON[before] }, struct{ Plan viaJSON[after] }](t, nil, nil)
	dropsEntries(t, ownJSON[before]{}, ownJSON[after]{})
	dropsEntries(t, ownJSON[named]{}, ownJSON[renamed]{})
}

// memoizing notes in itself, under its lock, that it has been marshaled.
type memoizing struct {
	mu    sync.Mutex
	items []int
	calls int `xacache:"transient"`
}

func (m *memoizing) MarshalBinary() ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.calls++
	return json.Marshal(m.items)
}

func (m *memoizing) UnmarshalBinary(data []byte) error { return json.Unmarshal(data, &m.items) }

func TestMarshalersNeverWorkOnTheKeptValue(t *testing.T) {
	inWorld(t, func(w *world) {
		c := durable[*memoizing](w, nil)
		require.NoError(w, c.Put(w.ctx, 1, &memoizing{items: []int{1}}))
		require.NoError(w, second(c.CompareAndRemove(w.ctx, 1, &memoizing{items: []int{1}, calls: 5})))
		require.NoError(w, c.Put(w.ctx, 1, &memoizing{items: []int{1}}))
		assert.Equal(w, &memoizing{items: []int{1}}, valuesOf(w, c, 1)[1])
	})
}

func TestSharedPointersAreKeptOnce(t *testing.T) {
	type brand struct{ Logo []byte }
	const logoBytes = 100 << 10
	page := slices.Repeat([]*brand{{make([]byte, logoBytes)}}, 3000)
	inWorld(t, func(w *world) {
		c, err := cache.Create(w.caches, "memory", cache.Config[int, []*brand]{AutoCommit: true, MaxWeight: 1 << 20})
		require.NoError(w, err)
		require.NoError(w, c.Put(w.ctx, 1, page))
		assert.InEpsilon(w, logoBytes+8*len(page), c.Stats().Weight, 0.01)
		got := valuesOf(w, c, 1)[1]
		assert.True(w, got[0] == got[len(got)-1] && got[0] != page[0])

		assert.ErrorIs(w, durable[[]*brand](w, nil).Put(w.ctx, 1, page), cache.ErrLimit, "the disk would get every use")
	})
}

func TestValueLimitCountsDataBehindALock(t *testing.T) {
	c, err := cache.Create(newVolatile(t, cache.ManagerConfig{}), "c", cache.Config[int, *memoizing]{AutoCommit: true, MaxValueBytes: 1000})
	require.NoError(t, err)
	assert.ErrorIs(t, c.Put(t.Context(), 1, &memoizing{items: make([]int, 1000)}), cache.ErrLimit)
}

func TestMaxWeightBoundsTagsAndAbsences(t *testing.T) {
	const limit, keys = 1 << 20, 10_000
	for name, config := range map[string]cache.Config[int, string]{
		"tags": {
			Loader: func(context.Context, int) (string, error) { return "value", nil },
			Tags: func(key int, _ string) (tags []string) {
				for i := range 10 {
					tags = append(tags, "product:"+strconv.Itoa(10*key+i))
				}
				return tags
			},
		},
		"absences": {
			Loader:         func(context.Context, int) (string, error) { return "", cache.ErrNotFound },
			ExpireNotFound: time.Hour,
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			config.AutoCommit, config.MaxWeight = true, limit
			c, err := cache.Create(newVolatile(t, cache.ManagerConfig{}), "c", config)
			require.NoError(t, err)
			before := settledHeap()
			for key := range keys {
				require.NoError(t, third(c.Get(t.Context(), key)))
			}
			kept := settledHeap() - before
			t.Logf("%s: %d bytes kept", name, kept)
			assert.Less(t, kept, int64(2*limit), name)
			runtime.KeepAlive(c)
		})
	}
}

func TestTagsWeighTheSameAfterARestart(t *testing.T) {
	inWorld(t, func(w *world) {
		config := config{Durable: true, MaxWeight: 1 << 20}
		c := w.create("c", config)
		require.NoError(w, c.PutWith(w.ctx, "k", 1, cache.EntryOptions{Tags: []string{strings.Repeat("t", 1000)}}))
		weight := c.Stats().Weight
		assert.Greater(w, weight, int64(1000))
		w.restart()
		c = w.create("c", config)
		w.get(w.ctx, c, "k")
		assert.Equal(w, weight, c.Stats().Weight)
	})
}
