package main

import (
	"testing"

	"github.com/google/uuid"
	"github.com/shopspring/decimal"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

func Example() {
	main()
	// Output: map[plan:gold]
}

// withCache is one run of a program with a durable cache in dir.
func withCache[V any](t *testing.T, dir string, codec cache.Codec[V], use func(*cache.Cache[int, V])) {
	log, err := wal.Open(dir, wal.Options{})
	require.NoError(t, err)
	defer log.Close()
	caches, err := cache.NewManager(cache.ManagerConfig{Log: log})
	require.NoError(t, err)
	defer caches.Close()
	c, err := cache.Create(caches, "c", cache.Config[int, V]{Durable: true, AutoCommit: true, Codec: codec})
	require.NoError(t, err)
	tm, err := txm.Open(t.Context(), txm.Config{Log: log, Resources: []xa.Resource{caches}})
	require.NoError(t, err)
	defer tm.Close()
	use(c)
}

// hits stores a value, and passes check two hits from memory and then two after a restart.
func hits[V any](t *testing.T, codec cache.Codec[V], value V, check func(V)) {
	get := func(c *cache.Cache[int, V]) {
		for range 2 {
			got, found, err := c.Get(t.Context(), 1)
			require.NoError(t, err)
			require.True(t, found)
			check(got)
		}
	}
	dir := t.TempDir()
	withCache(t, dir, codec, func(c *cache.Cache[int, V]) {
		require.NoError(t, c.Put(t.Context(), 1, value))
		get(c)
	})
	withCache(t, dir, codec, get)
}

// withoutEqual leaves it to the cache to compare messages.
type withoutEqual struct{ cache.Codec[*structpb.Struct] }

func TestMessagesComeBackWholeAndUnshared(t *testing.T) {
	message, err := structpb.NewStruct(map[string]any{"list": []any{1.5, "two", nil}, "empty": map[string]any{}})
	require.NoError(t, err)
	message.ProtoReflect().SetUnknown(protowire.AppendVarint(protowire.AppendTag(nil, 99, protowire.VarintType), 1))
	want := proto.Clone(message)
	for _, codec := range []cache.Codec[*structpb.Struct]{ProtoCodec[*structpb.Struct]{}, withoutEqual{ProtoCodec[*structpb.Struct]{}}} {
		hits(t, codec, message, func(got *structpb.Struct) {
			assert.True(t, proto.Equal(want, got), got)
			got.GetFields()["list"].GetListValue().GetValues()[0].Kind = &structpb.Value_BoolValue{}
			got.ProtoReflect().GetUnknown()[2]++
		})
	}
}

// The root module cannot require these packages, so their types are tried here.
func TestDecimalsAndUUIDsNeedNoRemedy(t *testing.T) {
	type invoice struct {
		Total, Discount decimal.Decimal
		Tax             decimal.NullDecimal
		ID              uuid.UUID
		Parent, Child   uuid.NullUUID
	}
	want := invoice{Total: decimal.RequireFromString("1.50"), ID: uuid.New(), Child: uuid.NullUUID{UUID: uuid.New(), Valid: true}}
	for _, codec := range []cache.Codec[invoice]{nil, cache.JSONCodec[invoice]{}} {
		hits(t, codec, want, func(got invoice) {
			assert.True(t, got.Total.Equal(want.Total) && got.Discount.IsZero() && !got.Tax.Valid, got)
			assert.Equal(t, []any{want.ID, want.Parent, want.Child}, []any{got.ID, got.Parent, got.Child})
		})
	}
}
