package manager_test

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// timeOut brings the transaction's deadline forward to now.
func (b *bank) timeOut(ctx context.Context) {
	_, err := xa.Enlist(ctx, b.fuse)
	require.NoError(b.t, err)
}

// assertRefused checks that no kind of work on ctx gets anywhere.
func (b *bank) assertRefused(ctx context.Context, cause error) {
	b.t.Helper()
	_, execErr := b.db.Exec(ctx, `update account set balance = 0`)
	_, beginErr := b.db.Begin(ctx)
	for _, err := range []error{
		execErr, beginErr, b.db.QueryRow(ctx, `delete from account returning 1`).Scan(new(int)),
		b.balances.Put(ctx, 2, 0), b.tm.Run(ctx, b.setting(2, 0)),
	} {
		assert.ErrorIs(b.t, err, xa.ErrTxDone)
		assert.ErrorIs(b.t, err, cause)
	}
}

func TestWorkAfterATimeout(t *testing.T) {
	t.Parallel()
	b := newBank(t, setup{})
	err := b.tm.Run(t.Context(), func(ctx context.Context) error {
		require.NoError(t, b.set(ctx, 1, 1))
		b.timeOut(ctx)
		assert.Equal(t, before, b.sites[0].stored(t, 1), "the timeout frees the row while the function is still running")
		b.assertRefused(ctx, xa.ErrTimeout)
		return nil
	})
	assert.ErrorIs(t, err, xa.ErrTimeout)
	assert.ErrorIs(t, err, xa.ErrRolledBack)
	b.expect(before, before)
}

func TestTimeoutDuringAStatement(t *testing.T) {
	t.Parallel()
	b := newBank(t, setup{connections: 1})
	release := b.sites[0].holdLock(t)
	err := b.tm.Run(t.Context(), func(ctx context.Context) error {
		require.NoError(t, b.set(ctx, 1, 1))
		statement := async(func() error {
			_, err := b.db.Exec(ctx, `update account set balance = 0 where id = 2 and pg_advisory_xact_lock(1) is not null`)
			return err
		})
		b.sites[0].awaitLockWaiter(t)
		b.timeOut(ctx)
		assert.ErrorIs(t, <-statement, xa.ErrTimeout)
		return nil
	})
	assert.ErrorIs(t, err, xa.ErrTimeout)
	b.expect(before, before)
	release()
	require.NoError(t, b.tm.Run(t.Context(), b.setting(3, 3)), "the pool's one connection is fit for use")
	b.expect(before, before, 3)
}

func TestRecoveryAndASlowTransaction(t *testing.T) {
	t.Parallel()
	b := newBank(t, setup{protocol: postgres.TwoPhase})
	passes := 0
	for _, s := range []step.Step{step.Prepared, step.Decided} {
		b.at(s, func() {
			report, err := b.tm.Recovery().Pass(t.Context())
			require.NoError(t, err)
			assert.NoError(t, report.Err())
			assert.Equal(t, 1, b.sites[0].count(t, `pg_prepared_xacts where database = current_database()`))
			passes++
		})
	}
	require.NoError(t, b.tm.Run(t.Context(), b.setting(1, 1)))
	assert.Equal(t, 2, passes)
	b.expect(1)
}

func TestGoroutineThatOutlivesItsTransaction(t *testing.T) {
	t.Parallel()
	b := newBank(t, setup{})
	var stray context.Context
	run := func(result error) error {
		return b.tm.Run(t.Context(), func(ctx context.Context) error {
			stray = context.WithoutCancel(ctx)
			require.NoError(t, b.set(ctx, 1, 1))
			return result
		})
	}
	require.ErrorIs(t, run(errBoom), errBoom)
	b.assertRefused(stray, xa.ErrRolledBack)
	b.expect(before, before)

	late := func() { assert.ErrorIs(t, <-async(func() error { return b.set(stray, 2, 0) }), xa.ErrTxDone) }
	b.at(step.Guarded, late)
	b.at(step.Decided, late)
	require.NoError(t, run(nil))
	late()
	b.expect(1, before)
}

func TestRequiresNewExhaustsThePool(t *testing.T) {
	t.Parallel()
	b := newBank(t, setup{connections: 1})
	require.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
		require.NoError(t, b.set(ctx, 1, 1))
		err := b.tm.RunWith(ctx, txm.Options{Propagation: txm.RequiresNew, Timeout: time.Second}, b.setting(2, 2))
		assert.ErrorIs(t, err, xa.ErrTimeout)
		assert.ErrorContains(t, err, "pool is exhausted")
		assert.ErrorContains(t, err, "RequiresNew")
		return nil
	}))
	b.expect(1, before)
}

func TestQueryWhileRowsAreOpen(t *testing.T) {
	t.Parallel()
	b := newBank(t, setup{connections: 1})
	require.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
		rows, _ := b.db.Query(ctx, `select id from account where id <= 2`)
		var id int
		_, err := pgx.ForEachRow(rows, []any{&id}, func() error { return b.set(ctx, id, id) })
		return err
	}))
	b.expect(1, 2)

	require.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
		require.NoError(t, b.set(ctx, 1, 3))
		rows, err := b.db.Query(ctx, `select id from account`)
		t.Cleanup(rows.Close)
		return err
	}))
	b.expect(3, 2)
}

func TestAnotherManagersTransaction(t *testing.T) {
	t.Parallel()
	ours, theirs := newBank(t, setup{}), newBank(t, setup{})
	require.NoError(t, theirs.tm.Run(t.Context(), func(ctx context.Context) error {
		assert.ErrorIs(t, ours.tm.Run(ctx, ours.setting(1, 0)), txm.ErrOtherManager)
		assert.ErrorContains(t, ours.set(ctx, 1, 0), `two resources are named "db0"`)
		assert.ErrorContains(t, ours.balances.Put(ctx, 1, 0), `two resources are named "caches"`)
		require.NoError(t, ours.tm.RunWith(ctx, txm.Options{Propagation: txm.RequiresNew}, ours.setting(2, 2)))
		return theirs.set(ctx, 3, 3)
	}))
	ours.expect(before, 2, before)
	theirs.expect(before, before, 3)
}
