package mvcc

import (
	"context"
	"log/slog"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
)

var stringCodec = Codec[string, string]{
	EncodeKey:   rawCodec.EncodeKey,
	DecodeKey:   rawCodec.DecodeKey,
	EncodeValue: func(value string) ([]byte, error) { return []byte(value), nil },
	DecodeValue: rawCodec.DecodeKey,
}

// The new table would otherwise read the disk before the removal has reached it, and keep what it read.
func TestTableIsNotCreatedDuringARemovalFromItsDormantOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := context.Background()
		log, err := logstore.Open(t.TempDir(), disk.Options{})
		require.NoError(t, err)
		defer log.Close()
		open := func() *Engine {
			e, err := NewEngine(nil, EngineConfig{Name: "m", Log: log, LockWait: time.Hour, MaxWrites: 10, Logger: slog.New(slog.DiscardHandler)})
			require.NoError(t, err)
			return e
		}
		durable := func(name string) Config[string, string] {
			return Config[string, string]{Name: name, Durable: true, Codec: &stringCodec, Wire: stringCodec}
		}
		e := open()
		for _, name := range []string{"late", "slow"} {
			table, err := Create(e, durable(name))
			require.NoError(t, err)
			put, err := table.NewPut("k", "old", nil)
			require.NoError(t, err)
			require.NoError(t, table.Apply(ctx, nil, put))
		}
		e.Close()

		e = open()
		defer e.Close()
		slow, resume := durable("slow"), make(chan struct{})
		slow.Weigh = func(string, string) uint32 { <-resume; return 1 }
		_, err = Create(e, slow)
		require.NoError(t, err)
		r, err := e.Join(nil)
		require.NoError(t, err)
		r.Vouch(time.Now().Add(time.Hour))
		go r.Receive([]Arrival{{Record: change.Record{Caches: []change.Cache{
			{Name: "late", Removed: []string{"k"}}, {Name: "slow", Removed: []string{"k"}},
		}}}}, false)
		synctest.Wait()

		created := make(chan *Table[string, string], 1)
		go func() {
			table, err := Create(e, durable("late"))
			assert.NoError(t, err)
			created <- table
		}()
		synctest.Wait()
		assert.Empty(t, created)
		close(resume)
		late := <-created
		synctest.Wait()
		require.Zero(t, r.backlogSize())
		_, found, err := late.Read(ctx, nil, "k", 0)
		require.NoError(t, err)
		assert.False(t, found)
	})
}

func TestIdlePollCostsNoMoreAfterALargeChange(t *testing.T) {
	e, err := NewEngine(nil, EngineConfig{Name: "m", LockWait: time.Hour, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	defer e.Close()
	_, err = Create(e, Config[string, string]{Name: "c", Wire: stringCodec})
	require.NoError(t, err)
	r, err := e.Join(nil)
	require.NoError(t, err)
	idle := func() { r.Receive(nil, false) }
	before := testing.AllocsPerRun(100, idle)

	keys := make([]string, 10_000)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	r.Receive([]Arrival{{Record: change.Record{Caches: []change.Cache{{Name: "c", Removed: keys}}}}}, false)
	assert.LessOrEqual(t, testing.AllocsPerRun(100, idle), before)
}
