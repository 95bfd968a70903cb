package sqlxa_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/sqlxa"
)

// session is what a pool, an sql.Conn and an sql.Tx have in common.
type session interface {
	querier
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
}

// A scope runs work in one session of a handle, and rolls back if it can and work fails.
type scope func(ctx context.Context, db *sql.DB, work func(context.Context, session) error) error

func onPool(ctx context.Context, db *sql.DB, work func(context.Context, session) error) error {
	return work(ctx, db)
}

func onConn(ctx context.Context, db *sql.DB, work func(context.Context, session) error) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	return work(ctx, conn)
}

func inTx(ctx context.Context, db *sql.DB, work func(context.Context, session) error) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := work(ctx, tx); err != nil {
		return err
	}
	return tx.Commit()
}

// managed runs inner in a transaction that also writes to the cache, so that its commit carries a record.
func (a *app) managed(inner scope) scope {
	return func(ctx context.Context, db *sql.DB, work func(context.Context, session) error) error {
		return a.tm.Run(ctx, func(ctx context.Context) error {
			if err := a.cached.Put(ctx, 1, 1); err != nil {
				return err
			}
			return inner(ctx, db, work)
		})
	}
}

// tenants are two schemas, in MySQL databases, with a table memo each.
type tenants struct {
	*site
	names [2]string
	role  string
}

func newTenants(t *testing.T, s *site) *tenants {
	var database string
	require.NoError(t, s.witness.QueryRow(pick(s, `select database()`, `select current_database()`)).Scan(&database))
	n := &tenants{s, [2]string{database + "_a", database + "_b"}, database + "_clerk"}
	if s.dialect == sqlxa.Postgres {
		exec(t, t.Context(), s.witness, `create role `+n.role)
	}
	for _, name := range n.names {
		exec(t, t.Context(), s.witness, `create schema `+name)
		exec(t, t.Context(), s.witness, `create table `+name+`.memo (id int primary key)`)
		if s.dialect == sqlxa.Postgres {
			exec(t, t.Context(), s.witness, fmt.Sprintf(`grant all on schema %s to %s; grant all on %[1]s.memo to %[2]s`, name, n.role))
		}
	}
	return n
}

func (n *tenants) use(i int) string { return pick(n.site, `use `, `set search_path = `) + n.names[i] }

// script makes random calls, and keeps a transcript of their results. No choice depends on a result.
type script struct {
	*tenants
	t          *testing.T
	random     *rand.Rand
	transcript []string
	wide       bool // the tables have a second column
	// lasting are the statements that were prepared on the pool, and outlive each scope.
	lasting []openStmt
}

type openStmt struct {
	*sql.Stmt
	query string
}

const selectAll = `select * from memo order by id`

// pickQuery leaves out selectAll for a statement that lasts, since a migration may spoil that.
func (s *script) pickQuery(lasting bool) string {
	queries := []string{
		pick(s.site, `insert into memo (id) values (?)`, `insert into memo (id) values ($1) on conflict do nothing`),
		`select id from memo order by id`,
		pick(s.site, `select database(), 1 || 0, @mark`, `select current_schema::text, current_user::text, current_setting('timezone')`),
		selectAll,
	}
	if lasting {
		queries = queries[:3]
	}
	return queries[s.random.IntN(len(queries))]
}

func (s *script) pickSetting() string {
	settings := pick(s.site,
		[]string{`set sql_mode = 'PIPES_AS_CONCAT'`, `set sql_mode = default`, `set @mark = 1`, `set @mark = 2`},
		[]string{`set role ` + s.role, `reset role`, `set timezone = 'CET'`, `set timezone = 'UTC'`})
	return settings[s.random.IntN(len(settings))]
}

func (s *script) note(what string, result ...any) {
	s.transcript = append(s.transcript, fmt.Sprintln(what, result))
}

func (s *script) exec(ctx context.Context, on session, text string) {
	_, err := on.ExecContext(ctx, text)
	require.NoError(s.t, err, text)
	s.note(text)
}

func (s *script) query(query string, send func(args ...any) (*sql.Rows, error)) {
	var args []any
	if strings.HasPrefix(query, "insert") {
		args = append(args, s.random.IntN(12)) // MySQL refuses a repeat, and goes on
	}
	rows, err := send(args...)
	var all [][]sql.NullString
	if err == nil {
		all, err = readAll(rows)
	}
	if err != nil {
		require.ErrorContains(s.t, err, "Duplicate entry", "%s, after:\n%s", query, s.transcript)
	}
	s.note(query, args, all, err)
}

func readAll(rows *sql.Rows) (all [][]sql.NullString, err error) {
	defer rows.Close()
	for rows.Next() {
		columns, err := rows.Columns()
		if err != nil {
			return nil, err
		}
		row, targets := make([]sql.NullString, len(columns)), make([]any, len(columns))
		for i := range row {
			targets[i] = &row[i]
		}
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		all = append(all, row)
	}
	return all, rows.Err()
}

func (s *script) prepare(ctx context.Context, on session, lasting bool) openStmt {
	query := s.pickQuery(lasting)
	stmt, err := on.PrepareContext(ctx, query)
	require.NoError(s.t, err, query)
	s.note("prepare", query)
	return openStmt{stmt, query}
}

func (s *script) execute(ctx context.Context, stmt openStmt) {
	s.query(stmt.query, func(args ...any) (*sql.Rows, error) { return stmt.QueryContext(ctx, args...) })
}

// work is the calls of one scope.
func (s *script) work(ctx context.Context, on session) error {
	open := []openStmt{s.prepare(ctx, on, false)}
	temporary := false
	for range 24 {
		switch s.random.IntN(10) {
		case 0, 1:
			s.exec(ctx, on, s.use(s.random.IntN(2)))
		case 2:
			s.exec(ctx, on, s.pickSetting())
		case 3:
			open = append(open, s.prepare(ctx, on, false))
		case 4, 5:
			s.execute(ctx, open[s.random.IntN(len(open))])
		case 6:
			stmt := s.prepare(ctx, on, false)
			s.execute(ctx, stmt)
			require.NoError(s.t, stmt.Close())
		case 7:
			query := s.pickQuery(true)
			s.query(query, func(args ...any) (*sql.Rows, error) { return on.QueryContext(ctx, query, args...) })
		case 8:
			stmt := s.lasting[s.random.IntN(len(s.lasting))]
			if tx, ok := on.(*sql.Tx); ok {
				stmt.Stmt = tx.StmtContext(ctx, stmt.Stmt)
			}
			if _, ok := on.(*sql.Conn); !ok { // which has the pool's only connection
				s.execute(ctx, stmt)
			}
		case 9:
			if !temporary && byVendor(true, s.dialect == sqlxa.Postgres) { // MySQL allows none in an XA transaction
				temporary = true
				s.shadow(ctx, on)
			}
		}
	}
	for _, stmt := range open {
		require.NoError(s.t, stmt.Close())
	}
	if temporary {
		s.exec(ctx, on, pick(s.site, `drop temporary table `+s.names[0]+`.memo`, `reset role; drop table pg_temp.memo`))
	}
	if s.random.IntN(4) == 0 {
		return errGiveUp
	}
	return nil
}

// shadow hides a tenant's table behind a temporary one. PostgreSQL notices that in an open statement only when it
// happens to plan again, so it is told to.
func (s *script) shadow(ctx context.Context, on session) {
	columns := ` (id int primary key)`
	if s.wide {
		columns = ` (id int primary key, extra int)`
	}
	s.exec(ctx, on, pick(s.site, `create temporary table `+s.names[0]+`.memo`+columns,
		`create temporary table memo`+columns+`; grant all on pg_temp.memo to public; discard plans`))
}

// migrate changes the tables from another session.
func (s *script) migrate() {
	change := ` add extra int`
	if s.wide {
		change = ` drop extra`
	}
	s.wide = !s.wide
	for _, name := range s.names {
		s.exec(s.t.Context(), s.witness, `alter table `+name+`.memo`+change)
	}
}

// play runs the seed's script on a handle with one connection, and leaves the tables as it found them.
func (n *tenants) play(t *testing.T, seed uint64, db *sql.DB, in scope) []string {
	s, ctx := &script{tenants: n, t: t, random: rand.New(rand.NewPCG(seed, 0))}, t.Context()
	s.exec(ctx, db, n.use(0))
	s.exec(ctx, db, pick(n.site, `set sql_mode = default, @mark = 0`, `reset role; set timezone = 'UTC'`))
	for round := range 4 {
		s.lasting = append(s.lasting, s.prepare(ctx, db, true))
		if err := in(ctx, db, s.work); !errors.Is(err, errGiveUp) {
			require.NoError(t, err)
		}
		if round%2 == 0 {
			s.migrate()
		}
	}
	for _, stmt := range s.lasting {
		require.NoError(t, stmt.Close())
	}
	for _, name := range n.names {
		query := `select id from ` + name + `.memo order by id`
		s.query(query, func(...any) (*sql.Rows, error) { return n.witness.QueryContext(ctx, query) })
		s.exec(ctx, n.witness, `delete from `+name+`.memo`)
	}
	return s.transcript
}

func TestSessionsGiveTheResultsOfPlainDatabaseSQL(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		n, a := newTenants(t, s), s.start(t, sqlxa.Config{MaxOpenConns: 1, RefuseMisuse: true})
		plain := sql.OpenDB(s.connector)
		plain.SetMaxOpenConns(1)
		defer plain.Close()
		for i, way := range []struct {
			name        string
			plain, ours scope
		}{
			{"the pool", onPool, onPool},
			{"sql.Conn", onConn, onConn},
			{"an ordinary sql.Tx", inTx, inTx},
			{"a managed transaction", inTx, a.managed(onPool)},
			{"an sql.Tx in a managed transaction", inTx, a.managed(inTx)},
		} {
			for seed := uint64(3 * i); seed < uint64(3*i+3); seed++ {
				t.Run(fmt.Sprintf("%s with seed %d", way.name, seed), func(t *testing.T) {
					assert.Equal(t, n.play(t, seed, plain, way.plain), n.play(t, seed, a.sql, way.ours))
				})
			}
		}
	})
}

func TestAStatementThatIsClosedLeavesNothingBehindAPooler(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Database(t)
	s := newSite(t, sqlxa.Postgres, nil, pgxConnector(t, pgtest.Bouncer(t, dsn, 1)), pgxConnector(t, dsn))
	a, neighbour := s.start(t, sqlxa.Config{Direct: pgxConnector(t, dsn)}), sql.OpenDB(s.connector)
	defer neighbour.Close()
	work := func(ctx context.Context, on session) error {
		stmt, err := on.PrepareContext(ctx, s.addSQL())
		if err != nil {
			return err
		}
		defer stmt.Close()
		_, err = stmt.ExecContext(ctx, 1, 1)
		return err
	}
	for name, in := range map[string]scope{"the pool": onPool, "sql.Conn": onConn, "sql.Tx": inTx, "managed": a.managed(onPool)} {
		require.NoError(t, in(t.Context(), a.sql, work), name)
		require.NoError(t, inTx(t.Context(), neighbour, work), "on the same server connection, after %s", name)
	}
	assert.Equal(t, []int64{8, 0, 0, 0}, s.balances(t))
}

func TestASessionKeepsAllItsOpenStatements(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		n, db := newTenants(t, s), s.open(t, sqlxa.Config{}).SQL()
		const query = `select count(*) from memo`
		prepares := s.sent(query)
		require.NoError(t, onConn(t.Context(), db, func(ctx context.Context, on session) error {
			exec(t, ctx, on, n.use(0))
			first, err := on.PrepareContext(ctx, query)
			require.NoError(t, err)
			for i := range 150 {
				_, err := on.PrepareContext(ctx, fmt.Sprint("select ", i))
				require.NoError(t, err)
			}
			return first.QueryRowContext(ctx).Scan(new(int))
		}))
		assert.Equal(t, 1, prepares())
	})
}

func TestCallersOfOneStatementShareTheServers(t *testing.T) {
	t.Parallel()
	s := postgresSite(t)
	a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
	const query = `select id from account`
	prepares := s.sent(query)
	stmt, err := a.sql.PrepareContext(t.Context(), query)
	require.NoError(t, err)
	overlapping := func(ctx context.Context) {
		for range 3 { // each takes another of the handle's connections
			rows, err := stmt.QueryContext(ctx)
			require.NoError(t, err)
			defer rows.Close()
		}
		assert.EqualValues(t, 1, number(t, ctx, a.sql, `select count(*) from pg_prepared_statements where statement like 'select id%'`))
	}
	require.NoError(t, a.run(t, overlapping))
	before := prepares()
	require.NoError(t, a.run(t, overlapping))
	assert.Equal(t, before, prepares())

	require.NoError(t, stmt.Close())
	assert.Zero(t, number(t, t.Context(), a.sql, `select count(*) from pg_prepared_statements where statement like 'select id%'`))
}

func TestALastingStatementRecoversFromAMigration(t *testing.T) {
	t.Parallel()
	s := postgresSite(t)
	stmt, err := s.open(t, sqlxa.Config{}).SQL().PrepareContext(t.Context(), `select * from account`)
	require.NoError(t, err)
	exec(t, t.Context(), s.witness, `alter table account add extra int`)
	row := []any{new(int), new(int), new(*int)}
	require.ErrorContains(t, stmt.QueryRow().Scan(row...), "cached plan")
	assert.NoError(t, stmt.QueryRow().Scan(row...))
}

func TestARefusedCommitKeepsTheSession(t *testing.T) {
	t.Parallel()
	s := postgresSite(t)
	db := s.open(t, sqlxa.Config{MaxOpenConns: 1}).SQL()
	exec(t, t.Context(), db, `create temporary table late (n int unique initially deferred)`)
	require.ErrorContains(t, inTx(t.Context(), db, func(ctx context.Context, on session) error {
		exec(t, ctx, on, `insert into late values (1), (1)`)
		return nil
	}), "duplicate key")
	assert.Zero(t, number(t, t.Context(), db, `select count(*) from late`))
}
