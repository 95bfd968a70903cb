package formats

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa/postgres"
)

var target = flag.String("write", "", "a new directory in which TestWrite is to leave its fixture")

const accountDDL = "create table account (id int primary key, balance int not null);\n"

// TestWrite makes a fixture with the present code, and checks it like the stored ones.
func TestWrite(t *testing.T) {
	dir := *target
	if dir == "" {
		dir = filepath.Join(t.TempDir(), "fixture")
	}
	require.NoError(t, os.Mkdir(dir, 0o755))
	t.Run("write", func(t *testing.T) {
		p := newPremises(t)
		p.stockUp(t)
		p.crash(t, dir)
	})
	checkFixture(t, dir)
}

// stockUp is a run that closes cleanly. The next one moves what it wrote into pebble's tables.
func (p premises) stockUp(t *testing.T) {
	ctx := t.Context()
	execute(t, p.ordersDSN, accountDDL+"insert into account values (1, 0), (2, 0)")
	execute(t, p.stockDSN, accountDDL+"insert into account values (4, 0)")
	s := p.open(ctx, t)
	defer s.close()
	_, err := space.Notify(ctx, s.jobs, space.Like(job{Kind: "refund"}), space.Forever,
		space.NotifyOptions{Name: "refunds", Handback: "desk"}, func(context.Context, space.Event[job]) {})
	require.NoError(t, errors.Join(err,
		s.products.Put(ctx, "cleared", product{}),
		s.products.Clear(ctx),
		s.products.PutWith(ctx, "teapot", teapot, cache.EntryOptions{Tags: []string{"kitchen"}}),
		s.products.PutWith(ctx, "wreath", product{Name: "wreath"}, cache.EntryOptions{ExpireAfterWrite: decades}),
		s.balances.PutAll(ctx, map[int]int{2: 0, 3: 0, 4: 0}),
		s.tm.Run(ctx, func(ctx context.Context) error { return s.setBalance(ctx, s.orders, 1, 100) }),
	))
	_, err = space.WriteBatch(ctx, s.jobs, []job{{"pack", 1}, {"pack", 2}, {"pack", 3}}, decades)
	require.NoError(t, err)

	undo := errors.New("undo")
	require.ErrorIs(t, s.tm.Run(ctx, func(ctx context.Context) error {
		return errors.Join(s.take(ctx, 1), undo)
	}), undo)
}

// crash stops three commits half way, and copies everything to dir while they wait.
func (p premises) crash(t *testing.T, dir string) {
	var stops sync.Map // of each transaction's id to its step
	reached, resume := make(chan struct{}), make(chan struct{})
	s := p.open(step.WithHook(t.Context(), func(at step.Step, id string) {
		if stop, _ := stops.Load(id); stop == at {
			reached <- struct{}{}
			<-resume
		}
	}), t)
	var commits sync.WaitGroup
	defer commits.Wait()
	defer close(resume)
	stopAt := func(at step.Step, work func(context.Context) error) {
		ended := make(chan struct{})
		commits.Go(func() {
			defer close(ended)
			assert.NoError(t, s.tm.Run(t.Context(), func(ctx context.Context) error {
				stops.Store(txm.FromContext(ctx).ID(), at)
				return work(ctx)
			}))
		})
		select {
		case <-reached:
		case <-ended:
			require.FailNow(t, "a commit did not stop")
		}
	}

	stopAt(step.Decided, func(ctx context.Context) error { // by a commit record
		_, err := s.jobs.Write(ctx, job{"ship", 2}, space.Forever)
		return errors.Join(err, s.take(ctx, 2), s.setBalance(ctx, s.orders, 2, 200))
	})
	stopAt(step.Decided, func(ctx context.Context) error { // by the log
		return errors.Join(s.queue.Set(ctx, "row", 1), s.balances.Put(ctx, 3, 300))
	})
	stopAt(step.Prepared, func(ctx context.Context) error {
		return errors.Join(s.take(ctx, 3), s.setBalance(ctx, s.stock, 4, 400))
	})

	require.NoError(t, (*logstore.Store)(s.log).Write(true, func(*logstore.Batch) {}))
	copyAtRest(t, filepath.Join(dir, logDir), p.logDir)
	for name, text := range map[string]string{
		ordersDump: accountDDL + postgres.DDL("") + inserts(t, p.ordersDSN, "account", "xacache_commits", "xacache_watermarks"),
		stockDump: accountDDL + inserts(t, p.stockDSN, "account") + query(t, p.stockDSN,
			`select format(e'commit;\nbegin;\nupdate account set balance = 400;\nprepare transaction %L;\n', gid)
			from pg_prepared_xacts where database = current_database()`),
		queueXid: p.queue.Prepared()[0].String(),
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
}

func (s *shop) take(ctx context.Context, order int) error {
	_, err := space.Take(ctx, s.jobs, space.Like(job{"pack", order}))
	return err
}

// copyAtRest copies a directory again if pebble's background work has added or deleted a file meanwhile.
func copyAtRest(t *testing.T, to, from string) {
	listing := func(dir string) (text string) {
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			if info, err := entry.Info(); err == nil {
				text += fmt.Sprintln(info.Name(), info.Size())
			}
		}
		return text
	}
	require.Eventually(t, func() bool {
		return os.RemoveAll(to) == nil && os.CopyFS(to, os.DirFS(from)) == nil && listing(to) == listing(from)
	}, patience, patience/1000)
}

func inserts(t *testing.T, dsn string, tables ...string) (sql string) {
	for _, table := range tables {
		sql += query(t, dsn, fmt.Sprintf(
			`select format(e'insert into %[1]s select * from json_populate_record(null::%[1]s, %%L);\n', to_json(t)) from %[1]s t`, table))
	}
	return sql
}

func query(t *testing.T, dsn, sql string) string {
	rows, _ := pgtest.Pool(t, dsn, 1).Query(t.Context(), sql)
	lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
	require.NoError(t, err)
	return strings.Join(lines, "")
}

func execute(t *testing.T, dsn, sql string) {
	_, err := pgtest.Pool(t, dsn, 1).Exec(t.Context(), sql)
	require.NoError(t, err)
}
