package main

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/admin"
	"github.com/xacache/xacache/internal/doctor"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/roster"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// newCluster starts one diskless replica, which sends no heartbeat while a test lasts and so settles nobody.
func newCluster(t *testing.T) (d *database, rules *pgrules.Resource, member *roster.Roster, url string) {
	t.Parallel()
	ctx, quiet := t.Context(), slog.New(slog.DiscardHandler)
	d = newDatabase(t, "orders", pgtest.Database(t))
	db, err := postgres.New(ctx, pgtest.Pool(t, d.viaProxy, 2), postgres.Config{Name: d.name})
	require.NoError(t, err)
	_, database := participant.Of(db)
	rules = database.(*pgrules.Resource)
	member, err = roster.Join(ctx, rules, roster.Config{Host: "web-1", Patience: time.Hour, Lag: func() time.Duration { return 25 * time.Millisecond }})
	require.NoError(t, err)
	tm, err := txm.Open(ctx, txm.Config{Resources: []xa.Resource{db}, Logger: quiet})
	require.NoError(t, err)
	server := httptest.NewServer(admin.New(tm, admin.Config{Authorize: func(*http.Request, string) (string, error) { return "test", nil }}))
	t.Cleanup(func() {
		server.Close()
		assert.NoError(t, tm.Close())
		assert.NoError(t, member.Close())
		assert.NoError(t, db.Close())
	})
	return d, rules, member, server.URL
}

func TestReplicas(t *testing.T) {
	d, rules, member, url := newCluster(t)
	require.NoError(t, rules.Admit(t.Context(), pgrules.Presence{ID: 0xdead, Host: "web-2\x1b[2J"}))
	for _, target := range [][]string{{"--url", url}, {"--postgres", "orders=" + d.dsn}} {
		table := txctl(t, exitOK, "", append([]string{"replicas"}, target...)...)
		assert.Regexp(t, member.ID().String()+` +web-1 +live +in the database +\S+ ago +25ms\n`, table)
		assert.Regexp(t, `000000000000dead +web-2�\[2J +silent .* unknown\n`, table)

		var replicas []ops.Replica
		require.NoError(t, json.Unmarshal([]byte(txctl(t, exitOK, "", append([]string{"replicas", "--json"}, target...)...)), &replicas))
		require.Len(t, replicas, 2)
		assert.InDelta(t, 0.025, replicas[0].LagSeconds, 1e-9)
		assert.WithinDuration(t, time.Now(), replicas[0].Heartbeat, time.Hour)
	}
	handler, err := newRemote(url, nil)
	require.NoError(t, err)
	onThePage, err := call[ops.Roster](t.Context(), handler, http.MethodGet, handler.base.JoinPath("dashboard.json"), nil)
	require.NoError(t, err)
	assert.Len(t, onThePage.Replicas, 2)

	assert.Contains(t, txctl(t, exitRefused, "y\n", "retire", member.ID().String(), "--postgres", "orders="+d.dsn), "is a live replica, on web-1")
	assert.Contains(t, txctl(t, exitOK, "y\n", "retire", "000000000000dead", "--url", url), "out of the roster in orders")
	assert.NotContains(t, txctl(t, exitOK, "", "replicas", "--url", url), "dead ")

	d.cut()
	assert.Contains(t, txctl(t, exitFailed, "", "replicas", "--url", url), "read the roster")
	d.proxy.Accept()
	txctl(t, exitUsage, "", "replicas", "--dir", t.TempDir())
	assert.Equal(t, "No replicas.\n", txctl(t, exitOK, "", "replicas", "--postgres", "other="+pgtest.Database(t)))
}

func TestDoctorTellsLiveReplicasFromSilentOnes(t *testing.T) {
	d, rules, member, url := newCluster(t)
	peer := txid.ID{Node: 0xbeef, Run: member.Cluster(), Serial: 1}
	require.NoError(t, rules.Admit(t.Context(), pgrules.Presence{ID: peer.Node, Host: "web-2", Patience: time.Hour}))
	exec := func(ctx context.Context, statement string) error {
		_, err := d.pool.Exec(ctx, statement)
		return err
	}
	gid := peer.Branch(d.name).String()
	require.NoError(t, exec(t.Context(), "begin; update item set value = 1; prepare transaction '"+gid+"'"))
	waiter := make(chan error, 1)
	go func() { waiter <- exec(t.Context(), "update item set value = 2") }()
	for d.number(t, `select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`) == 0 {
		time.Sleep(10 * time.Millisecond)
	}
	// The server is shared, so only this branch's finding counts.
	level := func() (level string) {
		report, err := examine(t.Context(), d.dsn, doctor.Options{Patience: time.Hour})
		require.NoError(t, err)
		for _, f := range report.Findings {
			if strings.HasPrefix(f.Detail, gid) || strings.Contains(f.Detail, "web-2") {
				level += f.Check + " " + string(f.Level) + ";"
			}
		}
		return level
	}

	assert.Equal(t, "prepared note;", level())
	txctl(t, exitOK, "", "recover", "--url", url)
	assert.NotContains(t, txctl(t, exitOK, "", "list", "--url", url), peer.String())

	require.NoError(t, exec(t.Context(), "update xacache_roster set due = now(), heartbeat = now() - interval '2 hours' where host = 'web-2'"))
	assert.Equal(t, "replicas warning;prepared warning;", level())
	txctl(t, exitOK, "", "recover", "--url", url)
	assert.Contains(t, txctl(t, exitOK, "", "show", peer.String(), "--url", url), "any live replica of its cluster settles it")
	assert.Contains(t, txctl(t, exitRefused, "y\n", "retire", peer.Node.String(), "--url", url), "start a replica of its cluster")

	require.NoError(t, exec(t.Context(), "rollback prepared '"+gid+"'"))
	require.NoError(t, <-waiter)
}
