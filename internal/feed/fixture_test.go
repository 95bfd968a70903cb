package feed

import (
	"context"
	"encoding/json"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/sqlresource"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// fixture is a feed with no engine and no goroutines, on empty tables with one tick. It is the feed's Pool.
type fixture struct {
	*testing.T
	feed       *Feed
	dsn        string
	admin, own *pgx.Conn
	work       work // of the feed's statements
}

// work is what the server has done, as auto_explain reports it.
type work struct{ buffers, rows, mostDeleted float64 }

func newFixture(t *testing.T) *fixture {
	x := &fixture{T: t, dsn: pgtest.Database(t)}
	x.admin = x.connect()
	x.exec(DDL("public") + "alter table xacache_changes set (autovacuum_enabled = off); alter table xacache_values set (autovacuum_enabled = off); " +
		"set synchronous_commit = off")
	x.feed = &Feed{
		config: Config{
			Database: pgrules.New(pgrules.Config{Config: sqlresource.Config{Name: "db"}}),
			Logger:   slog.New(slog.DiscardHandler), Retention: time.Hour,
		},
		polls: x, side: x, manager: []byte("m"), origin: 1, sql: schemaNamed("public").statements(), running: t.Context(),
	}
	require.NoError(t, x.feed.startEpoch(t.Context(), new(timeout), sweepRows))
	x.exec("update xacache_ticks set epoch = 1")
	return x
}

func (x *fixture) connect() *pgx.Conn {
	config, err := pgx.ParseConfig(x.dsn)
	require.NoError(x, err)
	config.OnNotice = x.addPlan
	conn, err := pgx.ConnectConfig(x.Context(), config)
	require.NoError(x, err)
	x.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func (x *fixture) Use(ctx context.Context, use func(context.Context, *pgx.Conn) error) (err error) {
	if x.own == nil {
		x.own = x.connect()
	}
	if err = use(ctx, x.own); err != nil {
		x.own.Close(ctx)
		x.own = nil
	}
	return err
}

func (x *fixture) Close() {}

func (x *fixture) exec(sql string, args ...any) {
	x.Helper()
	_, err := x.admin.Exec(x.Context(), sql, args...)
	require.NoError(x, err)
}

// repeat runs statements in n transactions, with i counting them.
func (x *fixture) repeat(n, statements string) {
	x.Helper()
	x.exec("do $$ begin for i in 1.." + n + " loop " + statements + "; commit; end loop; end $$")
}

func (x *fixture) count(from string) (n int) {
	x.Helper()
	require.NoError(x, x.admin.QueryRow(x.Context(), "select count(*) from "+from).Scan(&n))
	return n
}

// holdSnapshot keeps every row that is deleted from now on in its table.
func (x *fixture) holdSnapshot() {
	_, err := x.connect().Exec(x.Context(), "begin isolation level repeatable read; select")
	require.NoError(x, err)
}

// drain sweeps until no backlog is left, and returns the number of batches.
func (x *fixture) drain(s *sweeper) (batches int) {
	x.Helper()
	for more := true; more; batches++ {
		var err error
		more, err = s.sweepBatch(x.Context(), 0)
		require.NoError(x, err)
		require.Less(x, batches, 1000, "the sweep makes no progress")
	}
	return batches
}

// measure returns the work of the feed's statements during run.
func (x *fixture) measure(run func()) work {
	x.Helper()
	_, err := x.own.Exec(x.Context(), "load 'auto_explain'; set auto_explain.log_min_duration = 0; set auto_explain.log_analyze = on; "+
		"set auto_explain.log_buffers = on; set auto_explain.log_timing = off; set auto_explain.log_format = json; set auto_explain.log_level = notice")
	require.NoError(x, err)
	x.work = work{}
	run()
	require.Positive(x, x.work.buffers, "nothing was measured")
	return x.work
}

//nolint:tagliatelle // The names are PostgreSQL's.
type planNode struct {
	Operation    string
	Rows         float64 `json:"Actual Rows"`
	Loops        float64 `json:"Actual Loops"`
	Filtered     float64 `json:"Rows Removed by Filter"`
	JoinFiltered float64 `json:"Rows Removed by Join Filter"`
	Hit          float64 `json:"Shared Hit Blocks"`
	Read         float64 `json:"Shared Read Blocks"`
	Relationship string  `json:"Parent Relationship"`
	Plans        []planNode
}

func (x *fixture) addPlan(_ *pgconn.PgConn, notice *pgconn.Notice) {
	var explained struct{ Plan planNode }
	if _, text, found := strings.Cut(notice.Message, "plan:"); found {
		require.NoError(x, json.Unmarshal([]byte(text), &explained))
		x.work.buffers += explained.Plan.Hit + explained.Plan.Read
		x.work.add(explained.Plan)
	}
}

func (w *work) add(node planNode) {
	w.rows += (node.Rows + node.Filtered + node.JoinFiltered) * node.Loops
	deletes := node.Operation == "Delete"
	if deletes { // a deletion in WITH runs after the main query, and is not in its count
		w.buffers += node.Hit + node.Read
	}
	for _, child := range node.Plans {
		if w.add(child); deletes && child.Relationship == "Outer" {
			w.mostDeleted = max(w.mostDeleted, child.Rows)
		}
	}
}
