package roster_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/roster"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const patience = 30 * time.Second

var quiet = slog.New(slog.DiscardHandler)

func TestMain(m *testing.M) { pgtest.Main(m) }

type database struct {
	*pgrules.Resource
	db *postgres.DB
}

func connect(t *testing.T, pool *pgxpool.Pool, config postgres.Config) database {
	db, err := postgres.New(t.Context(), pool, config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	_, rules := participant.Of(db)
	return database{rules.(*pgrules.Resource), db}
}

func newDatabase(t *testing.T) (database, *pgxpool.Pool) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Database(t), 2)
	return connect(t, pool, postgres.Config{}), pool
}

func (d database) join(t *testing.T, config roster.Config) *roster.Roster {
	config.Logger = quiet
	r, err := roster.Join(t.Context(), d.Resource, config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.Close()) })
	return r
}

func (d database) open(t *testing.T, log *wal.Log) (*txm.Manager, error) {
	return txm.Open(t.Context(), txm.Config{Log: log, Resources: []xa.Resource{d.db}, Logger: quiet})
}

func (d database) only(t *testing.T) participant.Replica {
	t.Helper()
	replicas, err := d.Replicas(t.Context())
	require.NoError(t, err)
	require.Len(t, replicas, 1)
	return replicas[0]
}

func TestRowFollowsItsManagers(t *testing.T) {
	d, pool := newDatabase(t)
	const host = `it's \ a host`
	r := d.join(t, roster.Config{Host: host + "\x00", Patience: time.Hour, Lag: func() time.Duration { return 1500 * time.Microsecond }})
	row := d.only(t)
	assert.Equal(t, []any{host, 1500 * time.Microsecond, false, true}, []any{row.Host, row.Lag, row.Disk, row.Live()})
	_, err := roster.Join(t.Context(), d.Resource, roster.Config{})
	require.ErrorContains(t, err, "has joined a cluster already")

	// Serial numbers start again, so no two managers may share an incarnation.
	seen := map[txid.Node]bool{}
	for range 2 {
		tm, err := d.open(t, nil)
		require.NoError(t, err)
		_, err = d.open(t, nil)
		require.ErrorContains(t, err, "one transaction manager at a time")
		id := d.only(t).ID
		require.NoError(t, tm.Run(t.Context(), func(ctx context.Context) error {
			assert.True(t, strings.HasPrefix(txm.FromContext(ctx).ID(), id.String()))
			return nil
		}))
		require.False(t, seen[id])
		seen[id] = true
		require.NoError(t, tm.Close())
	}

	log, err := wal.Open(t.TempDir(), wal.Options{Logger: quiet})
	require.NoError(t, err)
	defer log.Close()
	tm, err := d.open(t, log)
	require.NoError(t, err)
	row = d.only(t)
	assert.Equal(t, []any{log.Node(), true}, []any{row.ID.String(), row.Disk})
	require.NoError(t, tm.Close())

	require.NoError(t, r.Close())
	var left int
	require.NoError(t, pool.QueryRow(t.Context(), `select (select count(*) from xacache_roster) + (select count(*) from xacache_watermarks)`).Scan(&left))
	assert.Zero(t, left)
	assert.Nil(t, d.Roster())
}

func TestClosingBeforeTheManagerLeavesTheWorkToPeers(t *testing.T) {
	d, _ := newDatabase(t)
	r := d.join(t, roster.Config{Patience: time.Hour})
	tm, err := d.open(t, nil)
	require.NoError(t, err)
	require.NoError(t, r.Close())
	require.NoError(t, tm.Close())
	row := d.only(t)
	assert.Equal(t, []any{participant.Revoked, true}, []any{row.Standing, row.Due})
}

func TestOnlyADueDisklessReplicaIsRevoked(t *testing.T) {
	d, pool := newDatabase(t)
	id := d.join(t, roster.Config{Patience: time.Hour}).ID()
	for _, c := range []struct {
		change  string
		revoked bool
	}{{"disk = false", false}, {"disk = true, due = now()", false}, {"disk = false", true}, {"disk = false", false}} {
		_, err := pool.Exec(t.Context(), "update xacache_roster set "+c.change)
		require.NoError(t, err)
		revoked, err := d.Revoke(t.Context(), id, time.Hour)
		require.NoError(t, err)
		require.Equal(t, c.revoked, revoked, c.change)
	}
}

// A Trim that went on afterwards would put the watermark back, and a deleted record would read as a rollback.
func TestDismissalEndsAPausedTrim(t *testing.T) {
	d, _ := newDatabase(t)
	id := d.join(t, roster.Config{Patience: time.Hour}).ID()
	ctx, cancel := context.WithTimeout(t.Context(), patience/2) // less than the server lets a session idle
	defer cancel()
	require.Error(t, d.Trim(t.Context(), id.String(), 7, nil, func(participant.Page) error {
		assert.NoError(t, d.Dismiss(ctx, id))
		return nil
	}))
	page, err := d.ReadRecords(t.Context(), id.String(), 0, 0)
	require.NoError(t, err)
	assert.False(t, page.Enrolled)
}

// listener passes on the number of absent replicas at each heartbeat.
type listener chan int

func (listener) Reborn(txid.Node) {}

func (l listener) Beat(absent []participant.Replica) {
	select {
	case l <- len(absent):
	default:
	}
}

func TestNobodyIsBlamedRightAfterAnOutage(t *testing.T) {
	t.Parallel()
	proxy, dsn := pgtest.Proxy(t, pgtest.Database(t))
	d := connect(t, pgtest.Pool(t, dsn, 2), postgres.Config{})
	r, beats := d.join(t, roster.Config{Patience: 500 * time.Millisecond}), make(listener, 1000)
	require.NoError(t, d.Admit(t.Context(), pgrules.Presence{ID: 1})) // due at once
	require.NoError(t, r.Attach(t.Context(), beats, nil))
	untilBlame := func() (count int) {
		for deadline := time.After(patience); ; count++ {
			select {
			case absent := <-beats:
				if absent > 0 {
					return count
				}
			case <-deadline:
				require.FailNow(t, "the silent peer is never blamed")
			}
		}
	}
	untilBlame()

	proxy.Refuse()
	time.Sleep(time.Second) // longer than its patience, so an outage even if no heartbeat is tried
	r.ID()                  // waits for one that is under way
	for len(beats) > 0 {
		<-beats
	}
	proxy.Accept()
	assert.GreaterOrEqual(t, untilBlame(), 5)
}

func TestRoleWithoutCreateIsToldWhatToRun(t *testing.T) {
	_, owner := newDatabase(t)
	run := func(script string) {
		_, err := owner.Exec(t.Context(), script)
		require.NoError(t, err, script)
	}
	role := fmt.Sprintf("role_%d", rand.Uint64())
	run("revoke create on schema public from public; create role " + role + " login password 'secret'")
	config := owner.Config()
	config.ConnConfig.User, config.ConnConfig.Password = role, "secret"
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)

	run("create schema made;" + postgres.DDL("made") + roster.DDL("made") + roster.DDL("made"))
	for _, schema := range []string{"", `odd "name"`, "made"} {
		d := connect(t, pool, postgres.Config{Schema: schema})
		_, err := roster.Join(t.Context(), d.Resource, roster.Config{})
		require.Error(t, err)
		_, remedy, found := strings.Cut(err.Error(), "have an administrator run:\n")
		require.True(t, found, err)
		run(strings.ReplaceAll(remedy, "the_role", role))
		d.join(t, roster.Config{})
		d.only(t)
	}
}

func TestBadConfigurations(t *testing.T) {
	d, pool := newDatabase(t)
	_, err := roster.Join(t.Context(), d.Resource, roster.Config{Patience: time.Millisecond})
	require.ErrorContains(t, err, "allow at least 100ms")

	other := connect(t, pool, postgres.Config{Name: "other", Schema: "other"})
	assert.NotEqual(t, d.join(t, roster.Config{}).Cluster(), other.join(t, roster.Config{}).Cluster())
	_, err = txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{d.db, other.db}})
	require.ErrorContains(t, err, "can belong to only one")
}
