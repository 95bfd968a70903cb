package txm_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestRunEndsItsTransaction(t *testing.T) {
	w, a, _ := start(t)
	const rolledBack = "a.start a.end(fail) a.rollback"
	require.NoError(t, w.Run(t.Context(), using(nil, a)))
	w.expect("a.start a.end a.commit1")

	assert.Same(t, errBoom, w.Run(t.Context(), using(errBoom, a)))
	w.expect(rolledBack)

	assert.PanicsWithValue(t, "mine", func() {
		_ = w.Run(t.Context(), func(ctx context.Context) error { _ = use(ctx, a); panic("mine") })
	})
	w.expect(rolledBack)

	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = w.Run(t.Context(), func(ctx context.Context) error { _ = use(ctx, a); runtime.Goexit(); return nil })
	}()
	<-exited
	w.expect(rolledBack)
}

func TestRunOwnsItsTransaction(t *testing.T) {
	w, a, _ := start(t)
	require.NoError(t, w.Run(t.Context(), func(ctx context.Context) error {
		for _, err := range []error{w.Commit(ctx), w.Rollback(ctx), txm.FromContext(ctx).Commit(ctx)} {
			assert.ErrorIs(t, err, txm.ErrOwnedByRun)
		}
		return use(ctx, a)
	}))
	w.expect("a.start a.end a.commit1")
}

func TestRunReportsATimeoutWhateverTheFunctionReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, _, _ := start(t)
		for _, result := range []error{nil, errBoom} {
			err := w.Run(t.Context(), func(context.Context) error { time.Sleep(time.Minute); return result })
			assert.ErrorIs(t, err, xa.ErrTimeout)
			assertOutcome(t, xa.ErrRolledBack, err)
			assert.Equal(t, result != nil, errors.Is(err, errBoom))
		}
	})
}

func TestPropagation(t *testing.T) {
	for propagation, wanted := range map[txm.Propagation][2]string{
		txm.Required:     {"new", "outer"},
		txm.RequiresNew:  {"new", "new"},
		txm.Mandatory:    {"refused", "outer"},
		txm.Supports:     {"none", "outer"},
		txm.NotSupported: {"none", "none"},
		txm.Never:        {"none", "refused"},
		txm.Nested:       {"new", "outer"},
	} {
		w, _, _ := start(t)
		for i, ctx := range []context.Context{t.Context(), w.begin()} {
			outer, ran := txm.FromContext(ctx), "refused"
			var inner *txm.Transaction
			err := w.RunWith(ctx, txm.Options{Propagation: propagation}, func(ctx context.Context) error {
				inner = txm.FromContext(ctx)
				ran = map[bool]string{true: "outer", false: "new"}[inner == outer]
				if inner == nil {
					ran = "none"
				}
				return nil
			})
			assert.Equal(t, wanted[i], ran, "propagation %d", propagation)
			switch ran {
			case "refused":
				assert.ErrorIs(t, err, []error{xa.ErrNoTransaction, txm.ErrInTransaction}[i])
			case "new":
				assert.Equal(t, txm.StatusCommitted, inner.Status())
				fallthrough
			default:
				assert.NoError(t, err)
			}
			assert.Equal(t, []txm.Status{txm.StatusNoTransaction, txm.StatusActive}[i], outer.Status())
		}
	}
}

func TestInnerFailure(t *testing.T) {
	for propagation, dooms := range map[txm.Propagation]bool{
		txm.Required: true, txm.Mandatory: true, txm.Supports: true,
		txm.RequiresNew: false, txm.NotSupported: false, txm.Nested: false,
	} {
		w, _, _ := start(t)
		options := txm.Options{Propagation: propagation}
		err := w.Run(t.Context(), func(ctx context.Context) error {
			assert.Same(t, errBoom, w.RunWith(ctx, options, using(errBoom)))
			assert.Same(t, errOther, w.RunWith(ctx, options, using(errOther)))
			return nil
		})
		assert.Equal(t, dooms, errors.Is(err, errBoom) && errors.Is(err, xa.ErrRolledBack), "propagation %d: %v", propagation, err)
		assert.NotErrorIs(t, err, errOther, "the first cause is reported")

		err = w.Run(t.Context(), func(ctx context.Context) error {
			assert.Panics(t, func() { _ = w.RunWith(ctx, options, func(context.Context) error { panic("inner") }) })
			return nil
		})
		assert.Equal(t, dooms, err != nil, "propagation %d: %v", propagation, err)
	}
}

func TestJoiningCannotRaiseTheIsolation(t *testing.T) {
	w, _, _ := start(t)
	join := func(outer, inner sql.IsolationLevel) error {
		return w.RunWith(w.beginWith(t.Context(), txm.Options{Isolation: outer}), txm.Options{Isolation: inner}, using(nil))
	}
	assert.ErrorContains(t, join(sql.LevelDefault, sql.LevelRepeatableRead), "begin the outer one at that level")
	assert.Error(t, join(sql.LevelRepeatableRead, sql.LevelSerializable))
	assert.NoError(t, join(sql.LevelDefault, sql.LevelReadCommitted))
	assert.NoError(t, join(sql.LevelSerializable, sql.LevelRepeatableRead))
}

func TestRollbackRules(t *testing.T) {
	is := func(target error) func(error) bool { return func(err error) bool { return errors.Is(err, target) } }
	for name, test := range map[string]struct {
		options txm.Options
		kept    bool
	}{
		"default":             {txm.Options{}, false},
		"listed":              {txm.Options{DontRollbackOn: []error{errOther, errBoom}}, true},
		"not listed":          {txm.Options{DontRollbackOn: []error{errOther}}, false},
		"rule says yes":       {txm.Options{RollbackOn: is(errBoom)}, false},
		"rule says no":        {txm.Options{RollbackOn: is(errOther)}, true},
		"list overrides rule": {txm.Options{RollbackOn: is(errBoom), DontRollbackOn: []error{errBoom}}, true},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, _ := start(t)
			failure := fmt.Errorf("wrapped: %w", errBoom)
			assert.Same(t, failure, w.RunWith(t.Context(), test.options, using(failure, a)))
			w.expect(map[bool]string{true: "a.start a.end a.commit1", false: "a.start a.end(fail) a.rollback"}[test.kept])

			outer := w.begin()
			assert.Same(t, failure, w.RunWith(outer, test.options, using(failure)))
			assert.Equal(t, test.kept, w.Commit(outer) == nil)
		})
	}
}

func TestKeptErrorMatchesOnlyAfterACommit(t *testing.T) {
	w, a, _ := start(t)
	w.fail("a.commit1", errOther)
	err := w.RunWith(t.Context(), txm.Options{DontRollbackOn: []error{xa.ErrConflict}}, using(xa.ErrConflict, a))
	assertOutcome(t, xa.ErrOutcomeUnknown, err)
	assert.NotErrorIs(t, err, xa.ErrConflict)
	assert.ErrorContains(t, err, xa.ErrConflict.Error())
}

func TestRetries(t *testing.T) {
	for name, test := range map[string]struct {
		result, commit error
		attempts       int
	}{
		"success":                  {nil, nil, 1},
		"conflict in the work":     {xa.ErrConflict, nil, 4},
		"conflict at commit":       {nil, coded(xa.RolledBackTransient), 4},
		"other error":              {errBoom, nil, 1},
		"other rollback":           {nil, coded(xa.RolledBackIntegrity), 1},
		"unknown outcome":          {nil, xa.ErrConflict, 1},
		"unknown outcome, on side": {errors.Join(xa.ErrConflict, xa.ErrOutcomeUnknown), nil, 1},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, _ := start(t)
			w.fail("a.commit1", test.commit)
			attempts := map[string]bool{}
			err := w.RunWith(t.Context(), txm.Options{Retries: 3}, func(ctx context.Context) error {
				attempts[txm.FromContext(ctx).ID()] = true
				return using(test.result, a)(ctx)
			})
			assert.Len(t, attempts, test.attempts)
			assert.Equal(t, name == "success", err == nil)
		})
	}
}

func TestOnlyTheOutermostRunRetries(t *testing.T) {
	w, _, _ := start(t)
	options, outer, inner := txm.Options{Retries: 5}, 0, 0
	require.NoError(t, w.RunWith(t.Context(), options, func(ctx context.Context) error {
		outer++
		_ = w.RunWith(ctx, options, func(context.Context) error {
			if inner++; inner < 3 {
				return xa.ErrConflict
			}
			return nil
		})
		return nil
	}))
	assert.Equal(t, []int{3, 3}, []int{outer, inner})
}

func TestCancellationEndsRetries(t *testing.T) {
	w, _, _ := start(t)
	ctx, cancel := context.WithCancel(t.Context())
	attempts := 0
	err := w.RunWith(ctx, txm.Options{Retries: 100}, func(context.Context) error { attempts++; cancel(); return xa.ErrConflict })
	assert.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, 1, attempts)
}

func TestRunValue(t *testing.T) {
	w, a, _ := start(t)
	answer := func(ctx context.Context) (int, error) { return 42, use(ctx, a) }
	value, err := txm.RunValue(t.Context(), w.Manager, txm.Options{}, answer)
	require.NoError(t, err)
	assert.Equal(t, 42, value)

	w.fail("a.commit1", coded(xa.RolledBack))
	value, err = txm.RunValue(t.Context(), w.Manager, txm.Options{}, answer)
	assert.ErrorIs(t, err, xa.ErrRolledBack)
	assert.Zero(t, value)
}

func TestGoroutineThatOutlivesARun(t *testing.T) {
	w, a, _ := start(t)
	var stray context.Context
	require.Error(t, w.Run(t.Context(), func(ctx context.Context) error { stray = ctx; return errBoom }))
	assert.ErrorIs(t, use(stray, a), xa.ErrTxDone)
	assert.ErrorIs(t, w.Run(stray, using(nil, a)), xa.ErrRolledBack, "its part must not commit without the rest")
	w.expect("")
	assert.NoError(t, w.RunWith(stray, txm.Options{Propagation: txm.RequiresNew}, using(nil, a)))
}
