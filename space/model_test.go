package space_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

// model is a space as a plain list of what has been done, from which each answer is worked out afresh.
type model struct {
	entries []job // every one ever written, in order; ids are unique
	deeds   []deed
}

type deed struct {
	by, id int // by is committed once the transaction has
	verb   string
}

const committed = -1

func (m *model) allows(tx, id int, take bool) bool {
	written := false
	for _, d := range m.deeds {
		mine := d.by == tx || d.by == committed
		switch {
		case d.id != id:
		case d.verb == "write":
			written = mine
		case d.verb == "take", take && !mine:
			return false
		}
	}
	return written
}

func (m *model) matches(tx int, example job, take bool) (found []job) {
	for _, j := range m.entries {
		if (example.Kind == "" || example.Kind == j.Kind) && (example.ID == 0 || example.ID == j.ID) && m.allows(tx, j.ID, take) {
			found = append(found, j)
		}
	}
	return found
}

// undo drops all but the first keep deeds of a transaction.
func (m *model) undo(tx, keep int) {
	m.deeds = slices.DeleteFunc(m.deeds, func(d deed) bool {
		if d.by == tx {
			keep--
		}
		return d.by == tx && keep < 0
	})
}

func (m *model) count(tx int) int {
	return len(slices.DeleteFunc(slices.Clone(m.deeds), func(d deed) bool { return d.by != tx }))
}

func TestInterleavedTransactionsFollowAModel(t *testing.T) {
	f := volatile(t, space.Config{})
	rapid.Check(t, func(t *rapid.T) {
		s, err := space.New(space.Config{Name: "model"})
		require.NoError(t, err)
		defer s.Close()
		require.NoError(t, space.Register[job](s, "job"))
		type party struct {
			ctx       context.Context
			savepoint xa.Savepoint
			saved     int
		}
		var m model
		var parties [3]party
		begin := func(tx int) {
			parties[tx] = party{}
			parties[tx].ctx, err = f.tm.Begin(context.Background())
			require.NoError(t, err)
		}
		for tx := range parties {
			begin(tx)
			defer func() { _ = f.tm.Rollback(parties[tx].ctx) }()
		}
		pick := func(t *rapid.T) int { return rapid.IntRange(0, len(parties)-1).Draw(t, "tx") }
		kinds := rapid.SampledFrom([]string{"", "a", "b"})
		find := func(verb string, op operation) func(*rapid.T) {
			return func(t *rapid.T) {
				tx, example := pick(t), job{Kind: kinds.Draw(t, "kind")}
				if rapid.Bool().Draw(t, "by id") {
					example.ID = rapid.IntRange(0, len(m.entries)).Draw(t, "id")
				}
				got, err := op(parties[tx].ctx, s, space.Like(example).NoWait())
				if want := m.matches(tx, example, verb == "take"); len(want) == 0 {
					require.ErrorIs(t, err, space.ErrNoMatch)
				} else {
					require.Equal(t, want[0], got)
					m.deeds = append(m.deeds, deed{tx, got.ID, verb})
				}
			}
		}
		write := func(t *rapid.T) {
			tx, j := pick(t), job{kinds.Draw(t, "kind"), len(m.entries) + 1}
			_, err := s.Write(parties[tx].ctx, j, time.Hour)
			require.NoError(t, err)
			m.entries, m.deeds = append(m.entries, j), append(m.deeds, deed{tx, j.ID, "write"})
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": write, "write more": write, "read": find("read", read), "take": find("take", take),
			"commit": func(t *rapid.T) {
				tx := pick(t)
				require.NoError(t, f.tm.Commit(parties[tx].ctx))
				for i, d := range m.deeds {
					if d.by == tx {
						m.deeds[i].by = committed
					}
				}
				begin(tx)
			},
			"undo": func(t *rapid.T) {
				tx := pick(t)
				if p := parties[tx]; p.savepoint != nil && rapid.Bool().Draw(t, "to savepoint") {
					require.NoError(t, p.savepoint.Rollback(p.ctx))
					m.undo(tx, p.saved)
					return
				}
				require.NoError(t, f.tm.Rollback(parties[tx].ctx))
				m.undo(tx, 0)
				begin(tx)
			},
			"savepoint": func(t *rapid.T) {
				tx := pick(t)
				p := &parties[tx]
				p.savepoint, err = xa.FromContext(p.ctx).Savepoint(p.ctx)
				require.NoError(t, err)
				p.saved = m.count(tx)
			},
			"": func(t *rapid.T) {
				var visible []job
				for j, err := range space.Contents(context.Background(), s, anyJob) {
					require.NoError(t, err)
					visible = append(visible, j)
				}
				require.Equal(t, m.matches(committed, job{}, false), visible)
			},
		})
	})
}

// Each key has one counter, made on demand. Without absence locks there would be two, and without take locks or
// with a lost wake-up the totals would be off or the test would hang.
func TestConcurrentCountersAddUp(t *testing.T) {
	ruleWith(t, "through deadlocks, rollbacks and timeouts", space.Config{LockWait: time.Hour}, func(f *fixture) {
		const workers = 6
		rounds := 40
		if f.shared() { // a timeout may cost a connection
			rounds = 8
		}
		keys, seed := []string{"a", "b", "c"}, rand.Uint64()
		f.Logf("seed %d", seed)
		increment := func(ctx context.Context, key string) error {
			template := space.Like(job{Kind: key})
			if _, _, err := space.ReadIfExists(ctx, f.s, template); err != nil {
				return err
			}
			counter, _, err := space.TakeIfExists(ctx, f.s, template)
			if err == nil {
				_, err = f.s.Write(ctx, job{key, counter.ID + 1}, time.Hour)
			}
			return err
		}
		var group sync.WaitGroup
		for worker := range uint64(workers) {
			group.Go(func() {
				random := rand.New(rand.NewPCG(seed, worker))
				for done := 0; done < rounds && f.ctx.Err() == nil; {
					options := txm.Options{Retries: 100}
					if random.IntN(4) == 0 {
						options.Timeout = time.Duration(1+random.IntN(300)) * time.Microsecond
					}
					err := f.tm.RunWith(f.ctx, options, func(ctx context.Context) error {
						return errors.Join(increment(ctx, keys[random.IntN(3)]), f.tm.RunWith(ctx, txm.Options{Propagation: txm.Nested},
							func(ctx context.Context) error { return increment(ctx, keys[random.IntN(3)]) }))
					})
					if err == nil {
						done++
					} else if !errors.Is(err, xa.ErrTimeout) {
						assert.ErrorIs(f, err, xa.ErrConflict)
					}
				}
			})
		}
		group.Wait()
		total, counters := 0, contents(f, f.ctx, anyJob)
		for _, counter := range counters {
			total += counter.ID
		}
		assert.Len(f, counters, len(keys))
		assert.Equal(f, 2*workers*rounds, total)
		assert.Zero(f, f.stats().Locked)
	})
}
