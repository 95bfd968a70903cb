package postgres

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/xa"
)

// Exec runs a statement, as [pgx.Conn.Exec] does, in the context's transaction if there is one.
//
// In a transaction, these rules hold for all the query methods:
//   - Statements take turns. One that finds another running waits for it. One that finds results still
//     open has the rest of them read into memory first, up to 64 MiB in a transaction.
//   - An error from the server dooms the transaction even if the caller ignores it, unless a rollback to
//     a savepoint undoes it. A serialization failure or a deadlock matches [xa.ErrConflict].
//   - SAVEPOINT, ROLLBACK TO and RELEASE, each sent by itself, act on all the transaction's resources.
//     Text that begins or ends a transaction is refused, and dooms it.
func (db *DB) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	tx := xa.FromContext(ctx)
	if tx == nil {
		return db.plainPool(ctx).Exec(ctx, sql, args...)
	}
	statement := sqltext.Classify(sql)
	if statement.IsSavepointCommand() {
		return db.savepointCommand(ctx, tx, statement)
	}
	// Without arguments pgx does not prepare an Exec, and a batch would.
	b, opened, err := db.enter(ctx, tx, statement, len(args) > 0 && rides(statement, args), pgx.QueuedQuery{SQL: sql, Arguments: args})
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	var tag pgconn.CommandTag
	if opened != nil {
		tag, err = opened.Exec()
		err = closeAfter(opened, err)
	} else {
		tag, err = pgxOf(b).Exec(ctx, sql, args...)
	}
	noteTag(b, tag)
	return tag, b.Leave(err)
}

// Query runs a query, as [pgx.Conn.Query] does, in the context's transaction if there is one. The
// rows must be read before the transaction ends.
func (db *DB) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	tx := xa.FromContext(ctx)
	if tx == nil {
		return db.plainPool(ctx).Query(ctx, sql, args...)
	}
	result := db.query(ctx, tx, sql, args)
	return result, result.err
}

// QueryRow runs a query, as [pgx.Conn.QueryRow] does, in the context's transaction if there is one. The
// row must be scanned before the transaction ends.
func (db *DB) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	tx := xa.FromContext(ctx)
	if tx == nil {
		return db.plainPool(ctx).QueryRow(ctx, sql, args...)
	}
	return (*row)(db.query(ctx, tx, sql, args))
}

func (db *DB) query(ctx context.Context, tx xa.Transaction, sql string, args []any) *rows {
	statement := sqltext.Classify(sql)
	if statement.IsSavepointCommand() {
		tag, err := db.savepointCommand(ctx, tx, statement)
		return &rows{closed: true, tag: tag, err: err}
	}
	b, opened, err := db.enter(ctx, tx, statement, rides(statement, args), pgx.QueuedQuery{SQL: sql, Arguments: args})
	if err != nil {
		return &rows{closed: true, err: err}
	}
	r := &reply{branch: b, live: true, batch: opened}
	var result *rows
	if opened != nil {
		result = r.open(opened.Query())
	} else {
		result = r.open(pgxOf(b).Query(ctx, sql, args...))
	}
	if r.live {
		b.Suspend(r)
	}
	return result
}

// SendBatch sends a batch, as [pgx.Conn.SendBatch] does, in the context's transaction if there is one.
// The results must be closed before the transaction ends. Callbacks may run statements of their own.
func (db *DB) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	tx := xa.FromContext(ctx)
	if tx == nil {
		return db.plainPool(ctx).SendBatch(ctx, batch)
	}
	// The copies leave out what pgx notes in a query, which a failed first attempt would spoil, and the callbacks.
	queries := make([]pgx.QueuedQuery, batch.Len())
	whole := sqltext.Statement{Kind: sqltext.Preamble}
	for i, query := range batch.QueuedQueries {
		queries[i] = pgx.QueuedQuery{SQL: query.SQL, Arguments: query.Arguments}
		if statement := sqltext.Classify(query.SQL); i == 0 {
			whole = statement
		} else {
			whole = whole.Then(statement)
		}
	}
	b, results, err := db.enter(ctx, tx, whole, true, queries...)
	if err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	if results == nil {
		results = pgxOf(b).SendBatch(ctx, batchOf(queries))
	}
	r := &reply{branch: b, live: true, batch: results, isBatch: true, unopened: len(queries)}
	return newBatchResults(r, slices.Clone(batch.QueuedQueries))
}

func batchOf(queries []pgx.QueuedQuery) *pgx.Batch {
	batch := &pgx.Batch{QueuedQueries: make([]*pgx.QueuedQuery, len(queries))}
	for i := range queries {
		batch.QueuedQueries[i] = &queries[i]
	}
	return batch
}

// CopyFrom copies rows into a table, as [pgx.Conn.CopyFrom] does, in the context's transaction if there
// is one.
func (db *DB) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	tx := xa.FromContext(ctx)
	if tx == nil {
		return db.plainPool(ctx).CopyFrom(ctx, table, columns, source)
	}
	b, _, err := db.enter(ctx, tx, sqltext.Statement{}, false)
	if err != nil {
		return 0, err
	}
	copied, err := pgxOf(b).CopyFrom(ctx, table, columns, &copySource{CopyFromSource: source, branch: b})
	if copied > 0 {
		b.ChangedRows()
	}
	return copied, b.Leave(err)
}

// copySource tells the branch which goroutine pgx reads the source on, since a statement from there could never run.
type copySource struct {
	pgx.CopyFromSource
	branch *pgrules.Branch
	begun  bool
}

func (s *copySource) Next() bool {
	if !s.begun {
		s.begun = true
		s.branch.FeedsCopy()
	}
	return s.CopyFromSource.Next()
}

// enter takes the turn on tx's branch, and opens the branch as far as the statement needs. If the queries
// may ride and did, it returns their results; otherwise the caller sends them.
func (db *DB) enter(ctx context.Context, tx xa.Transaction, statement sqltext.Statement, mayRide bool,
	queries ...pgx.QueuedQuery,
) (*pgrules.Branch, pgx.BatchResults, error) {
	b, err := db.rules.Join(ctx, tx, db)
	if err != nil {
		return nil, nil, err
	}
	if statement.Kind == sqltext.Control || statement.IsSavepointCommand() {
		return nil, nil, sqlbranch.Refuse(tx, statement)
	}
	if err := b.Enter(ctx, statement); err != nil {
		return nil, nil, err
	}
	if b.Depth > 0 {
		participant.NoteStatement(ctx, tx, len(queries) == 0 || slices.ContainsFunc(queries, mayWrite))
	}
	var results pgx.BatchResults
	if mayRide && db.batches {
		results, err = sendWithOpening(ctx, b, statement, queries)
	}
	if results == nil && err == nil {
		err = b.Open(ctx, statement)
	}
	if err != nil {
		return nil, nil, b.Leave(err)
	}
	return b, results, nil
}

func mayWrite(query pgx.QueuedQuery) bool { return !sqltext.OnlyReads(query.SQL) }

// sendWithOpening saves the round trip of BEGIN. It returns neither results nor an error if the queries
// have not run.
func sendWithOpening(ctx context.Context, b *pgrules.Branch, statement sqltext.Statement, queries []pgx.QueuedQuery) (pgx.BatchResults, error) {
	opening, ok := b.Opening(statement)
	if !ok {
		return nil, nil
	}
	own := 2 + len(opening.Savepoints)
	all := append(make([]pgx.QueuedQuery, 0, own+len(queries)),
		pgx.QueuedQuery{SQL: opening.Begin},
		pgx.QueuedQuery{SQL: pgrules.LockSQL, Arguments: []any{opening.Keys[0], opening.Keys[1]}})
	for _, savepoint := range opening.Savepoints {
		all = append(all, pgx.QueuedQuery{SQL: savepoint})
	}
	results := pgxOf(b).SendBatch(ctx, batchOf(append(all, queries...)))
	for range own {
		if _, err := results.Exec(); err != nil {
			_, unsent := errors.AsType[pgx.ErrPreprocessingBatch](err)
			return nil, b.OpeningFailed(ctx, closeAfter(results, err), unsent)
		}
	}
	b.Opened()
	return results, nil
}

// rides reports whether a batch would treat the statement and its arguments as a single call does.
func rides(statement sqltext.Statement, args []any) bool {
	if statement.Several || len(args) == 0 {
		return !statement.Several
	}
	switch args[0].(type) {
	case pgx.NamedArgs, pgx.StrictNamedArgs:
		return len(args) == 1
	case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID, pgx.QueryRewriter:
		return false
	}
	return true
}

func (db *DB) savepointCommand(ctx context.Context, tx xa.Transaction, command sqltext.Statement) (pgconn.CommandTag, error) {
	b, err := db.rules.Join(ctx, tx, db)
	if err == nil {
		err = b.Named.Run(ctx, tx, command)
	}
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	return pgconn.NewCommandTag(command.Keyword()), nil
}

func pgxOf(b *pgrules.Branch) *pgx.Conn { return b.Conn().(*conn).pgx }

// closeAfter closes results, and returns the first error.
func closeAfter(results pgx.BatchResults, err error) error {
	if closeErr := results.Close(); err == nil {
		return closeErr
	}
	return err
}

func noteTag(b *pgrules.Branch, tag pgconn.CommandTag) {
	if (tag.Update() || tag.Insert() || tag.Delete() || strings.HasPrefix(tag.String(), "MERGE")) && tag.RowsAffected() > 0 {
		b.ChangedRows()
	}
}

func hasCode(err error, code string) bool {
	server, ok := errors.AsType[*pgconn.PgError](err)
	return ok && server.Code == code
}
