package cache_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
)

// effect is what a call does to the key "k", which had the value 1 or none. Whatever it stores is 2.
type effect struct {
	hits, misses, puts, removals uint64
	events                       cache.EventKind
	access                       bool // restarts the access clock alone; whatever stores restarts both
	loads                        bool
	writer                       string
}

type call func(context.Context, *intCache) error

func second[T any](_ T, err error) error        { return err }
func third[T any](_ T, _ bool, err error) error { return err }

func invoking(process func(*mutable)) call {
	return func(ctx context.Context, c *intCache) error {
		return c.Invoke(ctx, "k", func(e *mutable) error { process(e); return nil })
	}
}

var (
	onlyK = []string{"k"}

	missed   = effect{misses: 1}
	refused  = effect{hits: 1, access: true}
	fullRead = effect{hits: 1, access: true, events: cache.Read}
	loaded   = effect{loads: true, events: cache.Created}
	created  = effect{puts: 1, events: cache.Created, writer: "write"}
	updated  = effect{puts: 1, events: cache.Updated, writer: "write"}
	removed  = effect{removals: 1, events: cache.Removed, writer: "delete"}
	deleted  = effect{writer: "delete"}
)

func (e effect) hit() effect  { e.hits++; return e }
func (e effect) miss() effect { e.misses++; return e }
func (e effect) read() effect { e.events |= cache.Read; return e }

// operations merges JCache's tables of expiry, read-through, statistics and listeners.
var operations = map[string]struct {
	call            call
	present, absent effect
}{
	"Contains": {func(ctx context.Context, c *intCache) error { return second(c.Contains(ctx, "k")) }, effect{access: true}, effect{}},
	"Get":      {func(ctx context.Context, c *intCache) error { return third(c.Get(ctx, "k")) }, fullRead, loaded.miss()},
	"GetAll":   {func(ctx context.Context, c *intCache) error { return second(c.GetAll(ctx, onlyK)) }, fullRead, loaded.miss()},
	"All": {func(ctx context.Context, c *intCache) (err error) {
		for _, err = range c.All(ctx) {
			continue
		}
		return err
	}, fullRead, effect{}},
	"Load":    {func(ctx context.Context, c *intCache) error { return third(c.Load(ctx, "k")) }, effect{loads: true, events: cache.Updated}, loaded},
	"LoadAll": {func(ctx context.Context, c *intCache) error { return c.LoadAll(ctx, onlyK, false) }, effect{}, loaded},

	"Put":           {func(ctx context.Context, c *intCache) error { return c.Put(ctx, "k", 2) }, updated, created},
	"PutAll":        {func(ctx context.Context, c *intCache) error { return c.PutAll(ctx, map[string]int{"k": 2}) }, updated, created},
	"PutIfAbsent":   {func(ctx context.Context, c *intCache) error { return second(c.PutIfAbsent(ctx, "k", 2)) }, refused, created.miss()},
	"GetAndPut":     {func(ctx context.Context, c *intCache) error { return third(c.GetAndPut(ctx, "k", 2)) }, updated.hit().read(), created.miss()},
	"Replace":       {func(ctx context.Context, c *intCache) error { return second(c.Replace(ctx, "k", 2)) }, updated.hit(), missed},
	"GetAndReplace": {func(ctx context.Context, c *intCache) error { return third(c.GetAndReplace(ctx, "k", 2)) }, updated.hit().read(), missed},

	"CompareAndReplace, equal":   {func(ctx context.Context, c *intCache) error { return second(c.CompareAndReplace(ctx, "k", 1, 2)) }, updated.hit(), missed},
	"CompareAndReplace, unequal": {func(ctx context.Context, c *intCache) error { return second(c.CompareAndReplace(ctx, "k", 0, 2)) }, refused, missed},
	"CompareAndRemove, equal":    {func(ctx context.Context, c *intCache) error { return second(c.CompareAndRemove(ctx, "k", 1)) }, removed.hit().read(), missed},
	"CompareAndRemove, unequal":  {func(ctx context.Context, c *intCache) error { return second(c.CompareAndRemove(ctx, "k", 0)) }, refused.read(), missed},

	"Remove":           {func(ctx context.Context, c *intCache) error { return second(c.Remove(ctx, "k")) }, removed, deleted},
	"GetAndRemove":     {func(ctx context.Context, c *intCache) error { return third(c.GetAndRemove(ctx, "k")) }, removed.hit().read(), deleted.miss()},
	"RemoveAll":        {func(ctx context.Context, c *intCache) error { return c.RemoveAll(ctx, onlyK) }, removed, deleted},
	"RemoveEverything": {func(ctx context.Context, c *intCache) error { return c.RemoveEverything(ctx) }, removed, effect{}},

	"Invoke, nothing":         {invoking(func(*mutable) {}), effect{hits: 1}, missed},
	"Invoke, read":            {invoking(func(e *mutable) { e.Value() }), fullRead, missed},
	"Invoke, remove":          {invoking(func(e *mutable) { e.Remove() }), removed.hit(), deleted.miss()},
	"Invoke, remove then set": {invoking(func(e *mutable) { e.Remove(); e.Set(2) }), updated.hit(), created.miss()},
	"Invoke, set then remove": {invoking(func(e *mutable) { e.Set(2); e.Remove() }), removed.hit(), missed},
}

// forEachOperation runs each operation on a key that is present and one that is absent, in a transaction
// and outside one. The cache that it passes to observe is ready for the call.
func forEachOperation(t *testing.T, base config, observe func(w *world, c *intCache, had bool, want effect, run func() effect)) {
	t.Helper()
	inWorld(t, func(w *world) {
		for name, operation := range operations {
			for variant := range 4 {
				had, inTransaction := variant&1 != 0, variant&2 != 0
				var called effect
				config := base
				config.Loader = func(context.Context, string) (int, error) { called.loads = true; return 2, nil }
				config.Writer.Write = func(context.Context, string, int) error { called.writer += "write"; return nil }
				config.Writer.Delete = func(context.Context, string) error { called.writer += "delete"; return nil }
				c, want := w.create(name, config), operation.absent
				if had {
					w.put(w.ctx, c, "k", 1)
					want = operation.present
				}
				observe(w, c, had, want, func() effect {
					if called = (effect{}); inTransaction {
						require.NoError(w, w.tm.Run(w.ctx, func(tx context.Context) error { return operation.call(tx, c) }))
					} else {
						require.NoError(w, operation.call(w.ctx, c))
					}
					return called
				})
				require.False(w, w.Failed(), "%s; key present: %t; in a transaction: %t", name, had, inTransaction)
				require.NoError(w, w.caches.Destroy(w.ctx, name))
			}
		}
	})
}

func TestWhatEachOperationCountsAnnouncesAndCalls(t *testing.T) {
	forEachOperation(t, config{}, func(w *world, c *intCache, _ bool, want effect, run func() effect) {
		c.ResetStats()
		events := w.record(c, cache.Created|cache.Updated|cache.Removed|cache.Read)
		got := run()
		stats := c.Stats()
		got.hits, got.misses, got.puts, got.removals, got.access = stats.Hits, stats.Misses, stats.Puts, stats.Removals, want.access
		wantValues := map[cache.EventKind][2]int{cache.Created: {2, 0}, cache.Updated: {2, 1}, cache.Removed: {1, 1}, cache.Read: {1, 0}}
		for _, e := range events() {
			assert.Zero(w, got.events&e.Kind, "%v came twice", e.Kind)
			values := [2]int{e.Value, e.Old}
			assert.Equal(w, wantValues[e.Kind], values, e.Kind)
			got.events |= e.Kind
		}
		assert.Equal(w, want, got)
	})
}

func TestWhichOperationRestartsWhichClock(t *testing.T) {
	const life = 10 * time.Second
	for _, byAccess := range []bool{false, true} {
		base := config{ExpireAfterWrite: life}
		if byAccess {
			base = config{ExpireAfterAccess: life}
		}
		forEachOperation(t, base, func(w *world, c *intCache, had bool, want effect, run func() effect) {
			time.Sleep(life / 2)
			run()
			var left time.Duration
			switch {
			case want.events&(cache.Created|cache.Updated) != 0, byAccess && want.access:
				left = life
			case had && want.removals == 0:
				left = life / 2
			}
			exists := func() (exists bool) { // without touching a clock
				require.NoError(w, invoking(func(e *mutable) { exists = e.Exists() })(w.ctx, c))
				return exists
			}
			if left > 0 {
				time.Sleep(left - 1)
				assert.True(w, exists())
				time.Sleep(time.Nanosecond)
			}
			assert.False(w, exists())
		})
	}
}

func TestConditionalResults(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		c := w.create("c", config)
		did := func(changed bool, err error) bool { require.NoError(w, err); return changed }
		was := func(old int, found bool, err error) int {
			if !did(found, err) {
				return none
			}
			return old
		}
		assert.False(w, did(c.Replace(w.ctx, "k", 1)))
		assert.Equal(w, none, was(c.GetAndReplace(w.ctx, "k", 1)))
		assert.False(w, did(c.CompareAndReplace(w.ctx, "k", 0, 1)))
		assert.True(w, did(c.PutIfAbsent(w.ctx, "k", 1)))
		w.forgetAll(c)
		assert.False(w, did(c.PutIfAbsent(w.ctx, "k", 0)))
		assert.True(w, did(c.CompareAndReplace(w.ctx, "k", 1, 2)))
		assert.Equal(w, 2, was(c.GetAndReplace(w.ctx, "k", 3)))
		assert.False(w, did(c.CompareAndRemove(w.ctx, "k", 2)))
		assert.True(w, did(c.CompareAndRemove(w.ctx, "k", 3)))
		assert.Equal(w, none, was(c.GetAndPut(w.ctx, "k", 4)))
		assert.True(w, did(c.Replace(w.ctx, "k", 5)))
		assert.Equal(w, 5, was(c.GetAndRemove(w.ctx, "k")))
		assert.False(w, did(c.Contains(w.ctx, "k")))
	})
}

func TestFailedProcessorChangesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{})
		assert.Panics(w, func() { _ = invoking(func(e *mutable) { e.Set(9); panic("boom") })(w.ctx, c) })
		failed, err := c.InvokeAll(w.ctx, []string{"k", "bad", "k"}, func(e *mutable) error {
			if e.Set(e.Value() + 1); e.Key() == "bad" {
				return assert.AnError
			}
			return nil
		})
		require.NoError(w, err)
		assert.Equal(w, map[string]error{"bad": assert.AnError}, failed)
		assert.Equal(w, map[string]int{"k": 1}, w.all(w.ctx, c))
	})
}

func TestWriterFailureDoomsTheTransaction(t *testing.T) {
	inWorld(t, func(w *world) {
		var batches []map[string]int
		c := w.create("c", config{Writer: cache.Writer[string, int]{
			WriteAll: func(_ context.Context, entries map[string]int) error {
				batches = append(batches, entries)
				return nil
			},
			DeleteAll: func(context.Context, []string) error { return assert.AnError },
		}})
		entries := map[string]int{"a": 1, "b": 2}
		require.NoError(w, c.PutAll(w.ctx, entries))
		assert.Equal(w, []map[string]int{entries}, batches)

		require.NoError(w, c.Put(w.ctx, "untouched", 4))
		for _, run := range []func(context.Context, func(context.Context) error) error{w.tm.Run, w.caches.RunLocal} {
			assert.ErrorIs(w, run(w.ctx, func(tx context.Context) error {
				w.put(tx, c, "c", 3)
				_, _ = c.Remove(tx, "a")
				return nil
			}), assert.AnError)
		}
		assert.Equal(w, map[string]int{"b": 2, "untouched": 4}, w.all(w.ctx, c))
		require.NoError(w, c.Clear(w.ctx))
		assert.Empty(w, w.all(w.ctx, c))
	})
}

func TestAutoCommitGuardsTheKeyWhileTheWriterRuns(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{Writer: cache.Writer[string, int]{
			Write:  func(context.Context, string, int) error { time.Sleep(time.Second); return nil },
			Delete: func(context.Context, string) error { return nil },
		}})
		put := start(func() error { return c.Put(w.ctx, "k", 1) })
		assert.Equal(w, 1, w.get(w.ctx, c, "k"))
		assert.NoError(w, <-put)
	})
}
