//go:build unix

package crash

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestTimeoutAndCancellationReleaseRowLocks(t *testing.T) {
	cases := []struct {
		name  string
		cause error
		busy  bool // in a statement that would outlast the test
	}{
		{"timeout-while-idle", xa.ErrTimeout, false},
		{"timeout-in-a-statement", xa.ErrTimeout, true},
		{"cancelled-while-idle", context.Canceled, false},
		{"cancelled-in-a-statement", context.Canceled, true},
	}
	forEach(t, []topology{autoDurable, twoPhaseVolatile}, func(t *testing.T, top topology) {
		b := newBank(t, top)
		proxy, _ := b.proxy(t, 0)
		l := b.open(t)
		db, witness := l.postgres().db, b.postgres()
		for _, c := range cases {
			inTurn(t, c.name, func(t *testing.T) {
				l.commit(t, b.next())
				parent, cancel := context.WithCancel(t.Context())
				defer cancel()
				options := txm.Options{Timeout: time.Hour}
				if c.cause == xa.ErrTimeout { //nolint:errorlint // the table's own value
					options.Timeout = shortCompletion
				}
				ctx, err := l.tm.BeginWith(parent, options)
				require.NoError(t, err)
				ctx = context.WithoutCancel(ctx) // so that only the library can stop the work
				tr := b.next()
				require.NoError(t, l.work(ctx, tr))

				interrupted := make(chan error, 1)
				if c.busy {
					go func() {
						_, err := db.Exec(ctx, `select pg_sleep(3600)`)
						interrupted <- err
					}()
					await(t, "the statement runs", func() bool {
						return witness.number(t, `select count(*)`+serviceSessions+` and wait_event = 'PgSleep'`) == 1
					})
				}
				if options.Timeout == time.Hour {
					cancel()
				}
				// The owner has done nothing to end the transaction.
				witness.exec(t, `set local lock_timeout = '10s'; select from account for update`)
				if c.busy {
					require.ErrorIs(t, <-interrupted, c.cause)
				}

				trap := proxy.Arm(cutproxy.Rule{Match: cutproxy.Contains("too late")})
				acquired := l.postgres().pool.Stat().AcquireCount()
				_, err = db.Exec(ctx, `update account set balance = 0 -- too late`)
				require.ErrorIs(t, err, c.cause)
				require.ErrorIs(t, l.balances.Put(ctx, tr.From, 0), c.cause)
				require.False(t, trap.HasFired(), "the statement was sent")
				require.Equal(t, acquired, l.postgres().pool.Stat().AcquireCount())
				trap.Disarm()

				err = l.tm.Commit(ctx)
				require.ErrorIs(t, err, xa.ErrRolledBack)
				require.ErrorIs(t, err, c.cause)
				b.expect(tr, rolledBack)
				l.audit(t)
			})
		}
	})
}
