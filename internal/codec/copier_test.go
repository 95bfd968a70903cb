package codec

import (
	"container/list"
	"database/sql"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"math"
	"math/big"
	"net/netip"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func undecodableCopier[T any]() *Copier[T] {
	return NewCopier(func(v T) (T, error) { return v, errBroken })
}

// handedOut returns v as a cache's reader gets it: the copy of a copy.
func handedOut[T any](t require.TestingT, c *Copier[T], v T) T {
	kept, _, err := c.Keep(v, math.MaxInt)
	require.NoError(t, err)
	own, err := c.Copy(kept)
	require.NoError(t, err)
	return own
}

func viaMarshalers[T any](t *testing.T, v T) T {
	return handedOut(t, NewCopier(mustFor[T](t).RoundTrip), v)
}

func TestCopyHasUnexportedFieldsAndInterfaces(t *testing.T) {
	type everything struct {
		plain   plain
		extra   map[string]any
		amount  *big.Int
		when    time.Time
		address netip.Addr
		link    url.URL
	}
	c := undecodableCopier[everything]()
	rapid.Check(t, func(t *rapid.T) {
		p := rapid.Make[plain]().Draw(t, "value")
		v := everything{
			p, map[string]any{"id": int64(1<<53 + 1), "list": []any{&p}}, big.NewInt(7), time.Now(),
			netip.MustParseAddr("fe80::1%eth0"), url.URL{User: url.UserPassword("a", "b")},
		}
		before, got := encode(t, p), handedOut(t, c, v)
		require.Equal(t, v, got)
		require.True(t, v.when == got.when && v.address == got.address) //nolint:staticcheck // Identity is the point.

		scribble(reflect.ValueOf(&got.plain))
		scribble(reflect.ValueOf(got.extra["list"].([]any)[0]))
		got.amount.Bits()[0]++
		require.Equal(t, before, encode(t, v.plain))
		require.Equal(t, before, encode(t, p))
		require.EqualValues(t, 7, v.amount.Int64())
	})
}

type fork struct{ Left, Right *fork }

// diamonds returns n nodes with 1<<n paths through them.
func diamonds(n int) (top *fork) {
	for range n {
		top = &fork{top, top}
	}
	return top
}

func TestSharedPartsCostOnce(t *testing.T) {
	const nodes = 200
	c, top := undecodableCopier[*fork](), diamonds(nodes)
	kept, size, err := c.Keep(top, math.MaxInt)
	require.NoError(t, err)
	assert.EqualValues(t, unsafe.Sizeof(top)+nodes*unsafe.Sizeof(*top), size)
	got, err := c.Copy(kept)
	require.NoError(t, err)
	for from, to := top, got; from != nil; from, to = from.Left, to.Left {
		require.True(t, to != from && to.Left == to.Right)
	}

	stored := mustFor[*fork](t)
	assert.True(t, stored.Equal(top, got))
	assert.True(t, Same(top, got, false))
	assert.False(t, stored.Equal(top, diamonds(nodes-1)))
	_, err = stored.Append(nil, top)
	assert.ErrorIs(t, err, errGrowing)
	_, err = stored.Append(nil, diamonds(24))
	assert.ErrorIs(t, err, errGrowing)
	_, err = stored.Append(nil, diamonds(15))
	assert.NoError(t, err)
}

func TestEncodingStopsAtItsLimit(t *testing.T) {
	const limit, blobBytes = 1 << 20, 100 << 10
	blob := make([]byte, blobBytes)
	stops := func(err error, buffer []byte) {
		t.Helper()
		assert.ErrorIs(t, err, ErrTooLarge)
		assert.Zero(t, buffer[:cap(buffer)][limit+2*blobBytes], "it wrote on")
	}
	for i := range blob {
		blob[i] = 1
	}
	buffer := make([]byte, 0, 8*limit)
	_, err := mustFor[[][]byte](t).AppendWithin(buffer, slices.Repeat([][]byte{blob}, 50), limit)
	stops(err, buffer)

	table := map[int][]byte{}
	for i := range 50 {
		table[i] = blob
	}
	buffer = make([]byte, 0, 8*limit)
	_, err = mustFor[map[int][]byte](t).AppendWithin(buffer, table, limit)
	stops(err, buffer)

	_, err = mustFor[[]byte](t).AppendWithin(nil, blob, blobBytes)
	assert.ErrorIs(t, err, ErrTooLarge, "its head counts")
}

func TestCopyKeepsCyclesAndLongLists(t *testing.T) {
	first, last := chain(3)
	last.Next = first
	got := handedOut(t, undecodableCopier[*node](), first)
	assert.NotSame(t, first, got)
	assert.Same(t, got, got.Next.Next.Next)

	long, end := chain(3 * MaxDepth)
	got = handedOut(t, undecodableCopier[*node](), long)
	assert.NoError(t, Verify(long, got, false))
	end.Value++
	assert.ErrorIs(t, Verify(long, got, false), ErrLossy)
}

func TestCopyKeepsReferencesIntoOtherParts(t *testing.T) {
	type framed struct {
		items        *list.List
		text         *strings.Builder
		frame, body  []byte
		firstOfFrame *byte
	}
	v := framed{items: list.New(), text: new(strings.Builder), frame: []byte("headbody")}
	v.body, v.firstOfFrame = v.frame[4:], &v.frame[0]
	v.items.PushBack(1)
	v.items.PushBack(2)
	v.text.WriteString("a")

	got := handedOut(t, undecodableCopier[framed](), v)
	got.items.PushBack(3)
	var items []any
	for e := got.items.Front(); e != nil && len(items) < 10; e = e.Next() {
		items = append(items, e.Value)
	}
	assert.Equal(t, []any{1, 2, 3}, items)
	got.text.WriteString("b")
	got.body[0], *got.firstOfFrame = 'B', 'H'
	assert.Equal(t, "ab HeadBody", got.text.String()+" "+string(got.frame))
	assert.Equal(t, "a headbody", v.text.String()+" "+string(v.frame))
	assert.Equal(t, 2, v.items.Len())
}

// money compares its currencies by address.
type (
	currency struct{ code string }
	money    struct {
		currency *currency
		cents    *int
	}
)

var euro = &currency{"EUR"}

func (m money) MarshalJSON() ([]byte, error) { return json.Marshal(m.cents) }

func (m *money) UnmarshalJSON(data []byte) error {
	m.currency = euro
	return json.Unmarshal(data, &m.cents)
}

func TestCopyKeepsIdentities(t *testing.T) {
	price := money{euro, new(5)}
	got := viaMarshalers(t, []money{price})[0]
	assert.Same(t, euro, got.currency)
	assert.NotSame(t, price.cents, got.cents)

	type standard struct {
		Err   error
		Type  reflect.Type
		Zone  *time.Location
		Value slog.Value
	}
	v := standard{io.EOF, reflect.TypeFor[int](), time.Local, slog.StringValue("a long text")}
	same := handedOut(t, undecodableCopier[standard](), v)
	assert.True(t, errors.Is(same.Err, io.EOF) && same.Type == v.Type && same.Zone == v.Zone)
	assert.Equal(t, "a long text", same.Value.String())
}

// basket has data behind a lock, and a handle.
type (
	basket struct {
		state *basketState
		db    *sql.DB
	}
	basketState struct {
		mu     sync.Mutex
		items  []string
		counts sync.Map
		latest atomic.Pointer[string]
	}
)

func (b basket) MarshalJSON() ([]byte, error) { return json.Marshal(b.state.items) }

func (b *basket) UnmarshalJSON(data []byte) error {
	b.state = new(basketState)
	return json.Unmarshal(data, &b.state.items)
}

func TestCopyTellsGuardedDataFromHandles(t *testing.T) {
	v := basket{&basketState{items: []string{strings.Repeat("x", 1000)}}, new(sql.DB)}
	v.state.counts.Store("k", []int{1})
	v.state.latest.Store(new("latest"))
	v.state.mu.Lock()
	defer v.state.mu.Unlock()

	c := NewCopier(mustFor[basket](t).RoundTrip)
	got := handedOut(t, c, v)
	assert.Same(t, v.db, got.db)
	assert.True(t, got.state.mu.TryLock())
	assert.Greater(t, c.Size(got), 1000)
	counts, _ := got.state.counts.Load("k")
	require.Equal(t, []int{1}, counts)
	require.Equal(t, "latest", *got.state.latest.Load())

	got.state.items[0], counts.([]int)[0], *got.state.latest.Load() = "", 2, ""
	got.state.counts.Store("more", 1)
	assert.NotEmpty(t, v.state.items[0])
	assert.Equal(t, map[any]any{"k": []int{1}}, contentsOf(&v.state.counts))
	assert.Equal(t, "latest", *v.state.latest.Load())

	_, _, err := undecodableCopier[basket]().Keep(v, math.MaxInt)
	assert.ErrorIs(t, err, errBroken, "nothing tells whose the state is")
}

// rawCell holds its byte where reflection cannot follow.
type rawCell struct {
	at    unsafe.Pointer
	Label string
}

func (c rawCell) MarshalBinary() ([]byte, error) { return []byte{*(*byte)(c.at)}, nil }

func (c *rawCell) UnmarshalBinary(data []byte) error {
	c.at = unsafe.Pointer(new(data[0]))
	return nil
}

func TestMemoryThatOnlyADecoderCanMake(t *testing.T) {
	v := rawCell{at: unsafe.Pointer(new(byte(7)))}
	got := viaMarshalers(t, v)
	assert.NotEqual(t, v.at, got.at)
	assert.EqualValues(t, 7, *(*byte)(got.at))

	v.Label = "lost"
	_, _, err := NewCopier(mustFor[rawCell](t).RoundTrip).Keep(v, math.MaxInt)
	assert.ErrorContains(t, err, "rawCell.Label is lost")
}
