package sqlxa_test

import (
	"context"
	"database/sql/driver"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
	"github.com/xacache/xacache/xa/xatest"
)

func TestConformance(t *testing.T) { bothDialects(t, checkConformance) }

func checkConformance(t *testing.T, s *site) {
	exec(t, t.Context(), s.witness, `create table work (name varchar(40) primary key)`)
	parameter := pick(s, "?", "$1")
	xatest.Run(t, xatest.Config[*sqlxa.DB]{
		Open:  func(ctx context.Context) (*sqlxa.DB, error) { return sqlxa.Open(ctx, s.connector, sqlxa.Config{}) },
		Close: (*sqlxa.DB).Close,
		Write: func(ctx context.Context, db *sqlxa.DB, key string) error {
			_, err := db.SQL().ExecContext(ctx, `insert into work values (`+parameter+`)`, key)
			return err
		},
		Written: func(ctx context.Context, db *sqlxa.DB, key string) (found bool, err error) {
			err = db.SQL().QueryRowContext(ctx, `select count(*) > 0 from work where name = `+parameter, key).Scan(&found)
			return found, err
		},
	})
}

type strangeConnector struct{ driver.Connector }

func (strangeConnector) Driver() driver.Driver { return struct{ driver.Driver }{} }

func TestOpenRefusesBadInput(t *testing.T) {
	_, err := sqlxa.Open(t.Context(), nil, sqlxa.Config{})
	assert.ErrorContains(t, err, "connector is nil")
	for want, config := range map[string]sqlxa.Config{
		"set Dialect":          {},
		`dialect "oracle"`:     {Dialect: "oracle"},
		"use Auto or TwoPhase": {Dialect: sqlxa.MySQL, Protocol: 9},
		"KeepValuesOut":        {Dialect: sqlxa.MySQL, MaxWriteSetBytes: -1},
		"no NUL":               {Dialect: sqlxa.MySQL, Schema: "a\x00"},
		"1 to 64 bytes":        {Dialect: sqlxa.MySQL, Name: string(make([]byte, 65))},
	} {
		_, err := sqlxa.Open(t.Context(), strangeConnector{}, config)
		assert.ErrorContains(t, err, want)
	}
}

func TestRecordTable(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		ctx, schema := t.Context(), "it's `$1` \"odd\""
		if s.dialect == sqlxa.MySQL {
			exec(t, ctx, s.witness, "create database if not exists `it's ``$1`` \"odd\"`")
		}
		db := s.open(t, sqlxa.Config{Schema: schema})
		_, table := participant.Of(db)
		run := txid.Run{Node: 1, Number: 1}
		read := func() participant.Page {
			page, err := table.ReadRecords(ctx, run.Owner(), 0, 1<<64-1)
			require.NoError(t, err)
			return page
		}
		require.Zero(t, read(), "with no tables")
		require.NoError(t, table.Retire(ctx, run.Owner()))
		require.NoError(t, table.Enroll(ctx, run))
		require.NoError(t, table.Enroll(ctx, run))

		records := []participant.Record{{Seq: 2, Data: []byte("'\x00\\")}, {Seq: 9, Data: []byte{}}, {Seq: 10, Data: []byte{255}}, {Seq: 11, Data: []byte{1}}}
		for _, record := range records {
			xid := newXid(t)
			work(t, db, xid, `update account set balance = balance + 1 where id = 1`)
			require.NoError(t, table.CommitLast(ctx, xid, run.Owner(), &record))
		}
		require.Equal(t, participant.Page{Enrolled: true, Records: records}, read())

		xid := newXid(t)
		work(t, db, xid, `update account set balance = 99`)
		require.ErrorIs(t, table.CommitLast(ctx, xid, run.Owner(), &records[0]), xa.ErrRolledBack, "a record that cannot be inserted")
		require.Equal(t, []int64{4, 0, 0, 0}, s.balances(t))

		require.ErrorIs(t, table.Trim(ctx, run.Owner(), 10, nil, func(participant.Page) error { return errGiveUp }), errGiveUp)
		require.NoError(t, table.Trim(ctx, run.Owner(), 10, []uint64{9}, func(before participant.Page) error {
			assert.Equal(t, participant.Page{Enrolled: true, Records: []participant.Record{{Seq: 2}, {Seq: 10}}}, before)
			return nil
		}))
		require.Equal(t, participant.Page{Enrolled: true, Watermark: 10, Records: []participant.Record{records[1], records[3]}}, read())
		require.NoError(t, table.Retire(ctx, run.Owner()))
		require.Zero(t, read())
	})
}

func TestEnrollClearsWhatDeadAnonymousRunsLeft(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		_, table := participant.Of(s.open(t, sqlxa.Config{}))
		enroll := func(n uint64) {
			require.NoError(t, table.Enroll(t.Context(), txid.Run{Node: 1, Number: n, Anonymous: n > 0}))
		}
		enroll(0)
		enroll(1)
		exec(t, t.Context(), s.witness, `update xacache_watermarks set trimmed_at = '2020-01-01'`)
		enroll(2)
		enroll(3)
		assert.EqualValues(t, 3, number(t, t.Context(), s.witness, `select count(*) from xacache_watermarks`))
		assert.Zero(t, number(t, t.Context(), s.witness, `select count(*) from xacache_watermarks where owner like '%-1'`))
	})
}

func TestLastResourceCostsNoMoreRoundTripsThanAPlainTransaction(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		prepares := s.sent(pick(s, "xa prepare", "prepare transaction"))
		// The least of a few leaves out warming up, and the clean-up of records.
		least := func(transaction func()) int64 {
			trips := int64(1000)
			for range 5 {
				before := s.proxy.RoundTrips()
				transaction()
				trips = min(trips, s.proxy.RoundTrips()-before)
			}
			return trips
		}
		const statement = `update account set balance = balance + 1 where id = 1`
		plain := least(func() {
			tx, err := a.sql.BeginTx(t.Context(), nil)
			require.NoError(t, err)
			exec(t, t.Context(), tx, statement)
			require.NoError(t, tx.Commit())
		})
		managed := least(func() {
			require.NoError(t, a.run(t, func(ctx context.Context) {
				exec(t, ctx, a.sql, statement)
				require.NoError(t, a.cached.Put(ctx, 1, 1))
			}))
		})
		assert.EqualValues(t, 3, plain)
		assert.Equal(t, pick(s, byVendor(plain, 7), plain), managed, "only MySQL takes one statement at a time")
		assert.Zero(t, prepares())
	})
}

func TestOnlyABranchThatWroteCarriesARecord(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		exec(t, t.Context(), s.witness, pick(s,
			`create function bump() returns int deterministic begin update account set balance = balance + 1 where id = 1; return 1; end`,
			`create function bump() returns int language sql as 'update account set balance = balance + 1 where id = 1 returning 1'`))
		exec(t, t.Context(), s.witness, `create view innocent as select bump() as n`)
		a := s.start(t, sqlxa.Config{})
		records := s.sent("(owner, seq, data)")
		read := func(options txm.Options, query string) {
			require.NoError(t, a.tm.RunWith(t.Context(), options, func(ctx context.Context) error {
				return a.cached.Put(ctx, 1, number(t, ctx, a.sql, query))
			}))
		}
		const grouped = `select count(*) from (select balance from account group by balance) grouped`
		read(txm.Options{}, `select balance from account where id = 1`)
		read(txm.Options{ReadOnly: true}, grouped)
		assert.Zero(t, records())
		read(txm.Options{}, grouped)
		mistaken := pick(s, byVendor(0, 1), 0)
		assert.Equal(t, mistaken, records(), "only MySQL counts the rows of its own temporary tables as writes")
		read(txm.Options{}, `select n from innocent`)
		assert.Equal(t, mistaken+1, records())
		a.requireBalances(t, 1, 0, 0, 0)
	})
}

func TestLostCommitIsSettledBehindAFence(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		commit := func(action cutproxy.Action, id int64) (*cutproxy.Trap, error) {
			trap := s.proxy.Arm(cutproxy.Rule{Action: action, Match: cutproxy.Contains(pick(s, "one phase", "(owner, seq, data)"))})
			return trap, a.tm.Run(t.Context(), func(ctx context.Context) error { return a.credit(ctx, a.sql, id) })
		}
		trap, err := commit(cutproxy.CutAfter, 1)
		require.True(t, trap.HasFired())
		require.NoError(t, err)

		trap, err = commit(cutproxy.Hold, 2)
		require.ErrorIs(t, err, xa.ErrRolledBack)
		deliver(t, trap)
		s.requireUnlocked(t)
		a.requireBalances(t, 1, 0, 0, 0)
	})
}

// deliver sends a held message to its session, unless a fence has ended that.
func deliver(t *testing.T, trap *cutproxy.Trap) {
	t.Helper()
	if _, err := trap.Deliver(t.Context()); err != nil {
		require.ErrorIs(t, err, cutproxy.ErrServerGone)
	}
}

func TestRollbackFencesALatePrepare(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db, xid := s.open(t, sqlxa.Config{}), newXid(t)
		work(t, db, xid, `update account set balance = 1`)
		trap := s.proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, Match: cutproxy.Contains(pick(s, "xa prepare", "prepare transaction"))})
		_, err := db.Prepare(t.Context(), xid)
		require.Equal(t, xa.Unavailable, xa.CodeOf(err))
		require.Equal(t, xa.UnknownXid, xa.CodeOf(db.Rollback(t.Context(), xid)))
		deliver(t, trap)
		listed, err := db.Recover(t.Context())
		require.NoError(t, err)
		assert.NotContains(t, listed, xid)
	})
}

func TestFenceEarlierRuns(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db := s.open(t, sqlxa.Config{})
		_, database := participant.Of(db)
		const node, otherNode = 1 << 40, 2 << 40
		earlier, live := txid.ID{Node: node, Run: 1}.Branch(db.Name()), txid.ID{Node: node, Run: 2}.Branch(db.Name())
		strangers := txid.ID{Node: otherNode, Run: 1}.Branch(db.Name())
		work(t, db, earlier, `update account set balance = 1 where id = 1`)
		work(t, db, live, `update account set balance = 1 where id = 2`)
		work(t, db, strangers, `update account set balance = 1 where id = 3`)

		// A run without a log only waits, since the session may be a live replica's.
		looks := s.sent(pick(s, "is_used_lock", "commit"))
		waited := make(chan error, 1)
		go func() {
			waited <- database.FenceEarlierRuns(t.Context(), txid.Run{Node: otherNode, Number: 2, Anonymous: true})
		}()
		await(t, func() bool { return looks() > 4 })
		require.Empty(t, waited)
		require.NoError(t, database.FenceEarlierRuns(t.Context(), txid.Run{Node: node, Number: 2}))

		assert.Error(t, db.Commit(t.Context(), earlier, true))
		assert.NoError(t, db.Commit(t.Context(), live, true))
		assert.NoError(t, db.Commit(t.Context(), strangers, true))
		assert.NoError(t, <-waited)
		assert.Equal(t, []int64{0, 1, 1, 0}, s.balances(t))
	})
}
