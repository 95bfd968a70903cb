package cache_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
)

var (
	modelSeed = flag.Uint64("model.seed", 0, "the first seed of TestAgainstAMap; 0 picks one")
	modelRuns = flag.Int("model.runs", 40, "how many seeds TestAgainstAMap tries")
)

var errUndo = errors.New("undone on purpose")

// modelEntry is shared by the copies of a map that a rollback returns to, since a read's effect on the
// access clock is not undone.
type modelEntry struct {
	value                   int
	tags                    []string
	memoryOnly              bool
	private                 bool // loaded by the present transaction
	written, accessed       time.Time
	afterWrite, afterAccess time.Duration
}

// model does each operation to a cache and to a map, and compares the answers. The clock moves only between
// transactions.
type model struct {
	*world
	*rand.Rand
	config  config
	cache   *intCache
	entries map[string]*modelEntry
	history []string
}

func TestAgainstAMap(t *testing.T) {
	first := *modelSeed
	if first == 0 {
		first = rand.Uint64() >> 1
	}
	for seed := first; seed < first+uint64(*modelRuns) && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			inWorld(t, func(w *world) { newModel(w, seed).run() })
		})
	}
}

func newModel(w *world, seed uint64) *model {
	m := &model{world: w, Rand: rand.New(rand.NewPCG(seed, 0)), entries: map[string]*modelEntry{}}
	m.config = config{
		Isolation:         isolation.Level(m.IntN(4)),
		ExpireAfterWrite:  m.lifetime(),
		ExpireAfterAccess: m.lifetime(),
		Tags:              func(_ string, value int) []string { return []string{tagOf(value)} },
	}
	switch m.IntN(4) { // the limit loses nothing where there is a disk
	case 0:
		m.config.Durable = true
	case 1:
		m.config.Durable, m.config.MaxEntries = true, 2
	case 2:
		m.config.Overflow, m.config.MaxEntries = true, 2
	}
	m.cache = w.create("model", m.config)
	w.Cleanup(func() {
		if w.Failed() {
			w.Logf("-model.seed %d -model.runs 1\n%+v", seed, m.config)
			for _, line := range m.history[max(0, len(m.history)-40):] {
				w.Log(line)
			}
		}
	})
	return m
}

func tagOf(value int) string { return fmt.Sprint("tag", value%3) }

func (m *model) lifetime() time.Duration { return time.Duration(m.IntN(2)*(2+m.IntN(8))) * time.Second }
func (m *model) key() string             { return fmt.Sprint("k", m.IntN(6)) }
func (m *model) value() int              { return m.IntN(5) }
func (m *model) keys() []string          { return slices.Compact([]string{m.key(), m.key()}) }
func (m *model) note(what ...any)        { m.history = append(m.history, fmt.Sprintln(what...)) }

func (m *model) run() {
	for range 150 {
		synctest.Wait() // a load is not kept while the cache's own upkeep has the key
		switch n := m.IntN(40); {
		case n == 0:
			m.reopen()
		case n < 8:
			m.note("sleep")
			time.Sleep(time.Duration(1+m.IntN(3)) * time.Second)
			m.expire()
		case n < 14:
			m.transact(m.ctx, "transaction", m.tm.Run)
		case n < 17:
			m.transact(m.ctx, "local transaction", m.caches.RunLocal)
		default:
			m.operate(m.ctx)
		}
	}
	m.iterate(m.ctx)
}

func (m *model) reopen() {
	m.note("restart")
	m.restart()
	m.cache = m.create("model", m.config)
	maps.DeleteFunc(m.entries, func(_ string, e *modelEntry) bool { return !m.config.Durable || e.memoryOnly })
}

func (m *model) expire() {
	maps.DeleteFunc(m.entries, func(_ string, e *modelEntry) bool {
		return e.afterWrite > 0 && time.Since(e.written) >= e.afterWrite || e.afterAccess > 0 && time.Since(e.accessed) >= e.afterAccess
	})
}

func (m *model) transact(ctx context.Context, kind string, run func(context.Context, func(context.Context) error) error) {
	m.note("begin", kind)
	before, result := maps.Clone(m.entries), []error{nil, nil, errUndo}[m.IntN(3)]
	require.Equal(m, result, run(ctx, func(ctx context.Context) error {
		for range 1 + m.IntN(6) {
			if txm.FromContext(ctx) != nil && m.IntN(8) == 0 {
				m.transact(ctx, "savepoint", func(ctx context.Context, fn func(context.Context) error) error {
					return m.tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, fn)
				})
			} else {
				m.operate(ctx)
			}
		}
		return result
	}))
	if m.note("end", kind, result); result != nil {
		m.entries = before
	}
	// A load is not published if its own transaction changed the key or one of its tags.
	for key, e := range m.entries {
		if e.private && ctx == m.ctx {
			if e.private = false; !m.did(m.cache.Contains(ctx, key)) {
				delete(m.entries, key)
			}
		}
	}
}

// look returns the key's value or none, and with access restarts its access clock.
func (m *model) look(key string, access bool) int {
	e := m.entries[key]
	if e == nil {
		return none
	}
	if access {
		e.accessed = time.Now()
	}
	return e.value
}

func (m *model) store(key string, value int) *modelEntry {
	m.entries[key] = &modelEntry{
		value: value, tags: []string{tagOf(value)}, written: time.Now(), accessed: time.Now(),
		afterWrite: m.config.ExpireAfterWrite, afterAccess: m.config.ExpireAfterAccess,
	}
	return m.entries[key]
}

func (m *model) found(value int, found bool, err error) int {
	if require.NoError(m, err); !found {
		return none
	}
	return value
}

func (m *model) did(done bool, err error) bool {
	require.NoError(m, err)
	return done
}

type modelOperation struct {
	name   string
	weight int
	do     func(m *model, ctx context.Context, key string, value int)
}

func (m *model) operate(ctx context.Context) {
	op := modelOperations[m.IntN(len(modelOperations))]
	for m.IntN(4) >= op.weight {
		op = modelOperations[m.IntN(len(modelOperations))]
	}
	key, value := m.key(), m.value()
	m.note(op.name, key, value)
	op.do(m, ctx, key, value)
}

var modelOperations = []modelOperation{
	{"Get", 4, func(m *model, ctx context.Context, key string, _ int) {
		require.Equal(m, m.look(key, true), m.found(m.cache.Get(ctx, key)))
	}},
	{"Contains", 2, func(m *model, ctx context.Context, key string, _ int) {
		require.Equal(m, m.look(key, true) != none, m.did(m.cache.Contains(ctx, key)))
	}},
	{"GetAll", 2, func(m *model, ctx context.Context, _ string, _ int) {
		keys, want := m.keys(), map[string]int{}
		for _, key := range keys {
			if value := m.look(key, true); value != none {
				want[key] = value
			}
		}
		got, err := m.cache.GetAll(ctx, keys)
		require.NoError(m, err)
		require.Equal(m, want, got)
	}},
	{"GetOrLoad", 3, func(m *model, ctx context.Context, key string, value int) {
		if m.look(key, true) == none {
			m.store(key, value).private = ctx != m.ctx
		}
		got := m.found(m.cache.GetOrLoad(ctx, key, func(context.Context, string) (int, error) { return value, nil }))
		require.Equal(m, m.look(key, false), got)
	}},
	{"All", 1, func(m *model, ctx context.Context, _ string, _ int) { m.iterate(ctx) }},
	{"Put", 4, func(m *model, ctx context.Context, key string, value int) {
		m.store(key, value)
		require.NoError(m, m.cache.Put(ctx, key, value))
	}},
	{"PutWith", 4, func(m *model, ctx context.Context, key string, value int) {
		options := cache.EntryOptions{
			ExpireAfterWrite: m.lifetime(), Tags: []string{tagOf(m.value())}, Priority: m.IntN(3),
			MemoryOnly: m.config.MaxEntries == 0 && m.IntN(3) == 0,
		}
		m.note(options)
		e := m.store(key, value)
		e.tags, e.memoryOnly = append(e.tags, options.Tags...), options.MemoryOnly
		if options.ExpireAfterWrite > 0 {
			e.afterWrite = options.ExpireAfterWrite
		}
		require.NoError(m, m.cache.PutWith(ctx, key, value, options))
	}},
	{"PutAll", 4, func(m *model, ctx context.Context, _ string, value int) {
		entries := map[string]int{}
		for _, key := range m.keys() {
			entries[key] = m.store(key, value).value
		}
		m.note(entries)
		require.NoError(m, m.cache.PutAll(ctx, entries))
	}},
	{"PutIfAbsent", 3, func(m *model, ctx context.Context, key string, value int) {
		absent := m.look(key, true) == none
		if absent {
			m.store(key, value)
		}
		require.Equal(m, absent, m.did(m.cache.PutIfAbsent(ctx, key, value)))
	}},
	{"GetAndPut", 2, func(m *model, ctx context.Context, key string, value int) {
		require.Equal(m, m.look(key, false), m.found(m.cache.GetAndPut(ctx, key, value)))
		m.store(key, value)
	}},
	{"Replace", 2, func(m *model, ctx context.Context, key string, value int) {
		present := m.look(key, false) != none
		if present {
			m.store(key, value)
		}
		require.Equal(m, present, m.did(m.cache.Replace(ctx, key, value)))
	}},
	{"GetAndReplace", 2, func(m *model, ctx context.Context, key string, value int) {
		old := m.look(key, false)
		if old != none {
			m.store(key, value)
		}
		require.Equal(m, old, m.found(m.cache.GetAndReplace(ctx, key, value)))
	}},
	{"CompareAndReplace", 3, func(m *model, ctx context.Context, key string, old int) {
		matches := m.look(key, m.look(key, false) != old) == old
		if matches {
			m.store(key, old+1)
		}
		require.Equal(m, matches, m.did(m.cache.CompareAndReplace(ctx, key, old, old+1)))
	}},
	{"CompareAndRemove", 3, func(m *model, ctx context.Context, key string, old int) {
		matches := m.look(key, m.look(key, false) != old) == old
		if matches {
			delete(m.entries, key)
		}
		require.Equal(m, matches, m.did(m.cache.CompareAndRemove(ctx, key, old)))
	}},
	{"Remove", 2, func(m *model, ctx context.Context, key string, _ int) {
		require.Equal(m, m.look(key, false) != none, m.did(m.cache.Remove(ctx, key)))
		delete(m.entries, key)
	}},
	{"GetAndRemove", 1, func(m *model, ctx context.Context, key string, _ int) {
		require.Equal(m, m.look(key, false), m.found(m.cache.GetAndRemove(ctx, key)))
		delete(m.entries, key)
	}},
	{"RemoveAll", 1, func(m *model, ctx context.Context, _ string, _ int) {
		keys := m.keys()
		m.note(keys)
		maps.DeleteFunc(m.entries, func(key string, _ *modelEntry) bool { return slices.Contains(keys, key) })
		require.NoError(m, m.cache.RemoveAll(ctx, keys))
	}},
	{"Clear or RemoveEverything", 1, func(m *model, ctx context.Context, _ string, value int) {
		clear(m.entries)
		require.NoError(m, []func(context.Context) error{m.cache.Clear, m.cache.RemoveEverything}[value%2](ctx))
	}},
	{"Invalidate", 2, func(m *model, ctx context.Context, _ string, value int) {
		maps.DeleteFunc(m.entries, func(_ string, e *modelEntry) bool { return slices.Contains(e.tags, tagOf(value)) })
		require.NoError(m, m.caches.Invalidate(ctx, tagOf(value)))
	}},
	{"Invoke", 3, func(m *model, ctx context.Context, key string, value int) {
		require.NoError(m, m.cache.Invoke(ctx, key, m.processor(value)))
	}},
	{"InvokeAll", 2, func(m *model, ctx context.Context, _ string, value int) {
		keys := m.keys()
		m.note(keys)
		failed, err := m.cache.InvokeAll(ctx, keys, m.processor(value))
		require.NoError(m, err)
		require.Empty(m, failed)
	}},
}

// processor removes an entry that has the value, and gives it to any other.
func (m *model) processor(value int) func(*mutable) error {
	return func(entry *mutable) error {
		require.Equal(m, m.look(entry.Key(), true), m.found(entry.Value(), entry.Exists(), nil))
		if entry.Exists() && entry.Value() == value {
			delete(m.entries, entry.Key())
			entry.Remove()
		} else {
			m.store(entry.Key(), value)
			entry.Set(value)
		}
		return nil
	}
}

func (m *model) iterate(ctx context.Context) {
	want, got := map[string]int{}, map[string]int{}
	for key := range m.entries {
		want[key] = m.look(key, true)
	}
	for entry, err := range m.cache.All(ctx) {
		require.NoError(m, err)
		require.NotContains(m, got, entry.Key)
		got[entry.Key] = entry.Value
	}
	require.Equal(m, want, got)
}
