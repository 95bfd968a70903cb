package cachespec_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache/cachespec"
)

type (
	query struct {
		ItemID int
		Shelf  *shelf
		Fail   error
	}
	answer struct {
		Runs  []int64
		Group string
	}
)

func (q *query) IsUrgent() bool { return q.ItemID == 0 }

var (
	itemID   = component("method", "getItemId")
	findItem = entry("command", "org.x.Find.class", cacheID(itemID), dependency("item", itemID), dependency("group", component("field", "group")))
)

// command wraps a function that answers with the number of its run.
func (s *site) command(name string) func(context.Context, query) (answer, error) {
	run, err := cachespec.Command(s.policy, name, func(_ context.Context, q query) (answer, error) {
		return answer{[]int64{s.runs.Add(1)}, "tools"}, q.Fail
	})
	require.NoError(s.tb, err)
	return run
}

// runOf returns the number of the run that made a command's answer.
func (s *site) runOf(command func(context.Context, query) (answer, error), q query) int64 {
	a, err := command(s.tb.Context(), q)
	require.NoError(s.tb, err)
	defer clear(a.Runs) // which must not reach the cache
	return a.Runs[0]
}

func TestACommandIsCachedByValue(t *testing.T) {
	s := newSite(t, cachespec.Config{}, findItem)
	find, unnamed := s.command("org.x.Find"), s.command("org.x.Other")
	failure := errors.New("no such item")
	_, err := find(t.Context(), query{ItemID: 1, Fail: failure})
	assert.Same(t, failure, err)
	for _, want := range [][2]int64{{1, 2}, {1, 2}, {2, 3}, {1, 2}} {
		assert.Equal(t, want[1], s.runOf(find, query{ItemID: int(want[0])}))
	}
	s.invalidate("group:tools")
	assert.EqualValues(t, 4, s.runOf(find, query{ItemID: 1}))
	assert.False(t, repeats(func() int64 { return s.runOf(unnamed, query{}) }))
}

func TestCommandComponents(t *testing.T) {
	s := newSite(t, cachespec.Config{}, entry("command", "Find",
		cacheID(with("ignore-value", component("method", "isUrgent", "<value>true</value>")), property("do-not-cache", "true")),
		cacheID(component("method", "getShelf", "<method>getNext<method>getLabel</method></method><not-value>new</not-value><not-value>lost</not-value>")),
		cacheID(component("field", "shelf", "<field>label</field><value>red</value><value>green</value>"))))
	find := s.command("Find")
	for _, test := range []struct {
		q      query
		cached bool
	}{
		{query{ItemID: 0, Shelf: &shelf{Label: "red"}}, false},
		{query{ItemID: 1, Shelf: &shelf{Label: "red"}}, true},
		{query{ItemID: 1, Shelf: &shelf{Label: "grey"}}, false},
		{query{ItemID: 1, Shelf: &shelf{Next: &shelf{Label: "old"}}}, true},
		{query{ItemID: 1, Shelf: &shelf{Next: &shelf{Label: "lost"}}}, false},
		{query{ItemID: 1}, false},
	} {
		assert.Equal(t, test.cached, repeats(func() int64 { return s.runOf(find, test.q) }), "%+v", test.q)
	}
}

func TestACommandInvalidatesPagesAtCommit(t *testing.T) {
	for _, delayed := range []string{"false", "true"} {
		s := newSite(t, cachespec.Config{}, items, entry("command", "org.x.Update", invalidation("item", itemID), property("delay-invalidations", delayed)))
		tm, update := s.transactions(), s.command("org.x.Update")
		for _, outcome := range []error{errors.New("undo"), nil} {
			before := s.get("/item?id=1")
			assert.Equal(t, outcome, tm.Run(t.Context(), func(ctx context.Context) error {
				_, err := update(ctx, query{ItemID: 1})
				assert.Equal(t, before, s.get("/item?id=1"))
				return cmp.Or(err, outcome)
			}))
			assert.Equal(t, outcome != nil, s.get("/item?id=1") == before)
		}
	}
}

func TestADelayedInvalidationReadsTheResult(t *testing.T) {
	s := newSite(t, cachespec.Config{}, findItem,
		entry("command", "Move", invalidation("group", component("method", "getGroup")), property("delay-invalidations", "true")))
	find, move := s.command("org.x.Find"), s.command("Move")
	before := s.runOf(find, query{})
	_, err := move(t.Context(), query{Fail: errors.New("not moved")})
	require.Error(t, err)
	assert.Equal(t, before, s.runOf(find, query{}))
	s.runOf(move, query{})
	assert.NotEqual(t, before, s.runOf(find, query{}))
}

func TestWhatAChangingCommandReadsFirstIsNotKept(t *testing.T) {
	s := newSite(t, cachespec.Config{}, findItem, entry("command", "Update", invalidation("item", itemID)))
	tm, find := s.transactions(), s.command("org.x.Find")
	update, err := cachespec.Command(s.policy, "Update", find)
	require.NoError(t, err)
	require.NoError(t, tm.Run(t.Context(), func(ctx context.Context) error {
		_, err := update(ctx, query{})
		return err
	}))
	assert.EqualValues(t, 2, s.runOf(find, query{}))
}

func TestAPageDependsOnTheCommandsThatItCalls(t *testing.T) {
	s := newSite(t, cachespec.Config{}, findItem, always)
	find := s.command("org.x.Find")
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
		a, err := find(r.Context(), query{ItemID: 1})
		fmt.Fprint(w, a.Runs, err)
	})
	s.runOf(find, query{ItemID: 1})
	for _, want := range []string{"[1] <nil>", "[2] <nil>", "[3] <nil>"} { // from a hit, and then from a miss
		assert.Equal(t, want, s.get("/a"))
		s.invalidate("item:1")
	}
}

func TestConcurrentCommandsRunOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, turn := newSite(t, cachespec.Config{}, entry("command", "Count", cacheID())), make(chan struct{})
		count, err := cachespec.Command(s.policy, "Count", func(context.Context, struct{}) (int64, error) { <-turn; return s.runs.Add(1), nil })
		require.NoError(t, err)
		var callers sync.WaitGroup
		for range 10 {
			callers.Go(func() {
				n, err := count(t.Context(), struct{}{})
				assert.NoError(t, err)
				assert.EqualValues(t, 1, n)
			})
		}
		synctest.Wait()
		close(turn)
		callers.Wait()
	})
}

func TestACommandMustFitItsEntry(t *testing.T) {
	s := newSite(t, cachespec.Config{}, entry("command", "Find", cacheID(itemID)))
	_, err := cachespec.Command(s.policy, "Find", func(context.Context, shelf) (int, error) { return 0, nil })
	assert.ErrorContains(t, err, `line 1: the command Find is a cachespec_test.shelf, which has no exported method or field for "getItemId"`)
	_, err = cachespec.Command(s.policy, "Find", func(context.Context, query) (chan int, error) { return nil, nil })
	assert.ErrorContains(t, err, "the result of the command Find cannot be cached")

	find := s.command("Find")
	assert.ErrorContains(t, s.policy.Reload(t.Context(), parse(t, entry("command", "Find", cacheID(component("field", "colour"))))), "colour")
	assert.True(t, repeats(func() int64 { return s.runOf(find, query{}) }))
}

func TestAResultOverTheLimitIsReturnedAndNotStored(t *testing.T) {
	s := newSite(t, cachespec.Config{MaxResponseBytes: 100}, entry("command", "Pad", cacheID(itemID)))
	pad, err := cachespec.Command(s.policy, "Pad", func(_ context.Context, q query) (string, error) {
		return fmt.Sprintf("%*d", q.ItemID, s.runs.Add(1)), nil
	})
	require.NoError(t, err)
	for width, stored := range map[int]bool{50: true, 150: false} {
		assert.Equal(t, stored, repeats(func() string {
			text, err := pad(t.Context(), query{ItemID: width})
			require.NoError(t, err)
			require.Len(t, text, width)
			return text
		}))
	}
}
