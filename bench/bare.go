package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// These contenders do only a part of a row's work, and so show how far any tuning of the rest could go.
// Those with a database do a protocol's I/O by hand, with no manager or cache.

const bareOwner = "0123456789abcdef"

// bareRecord is about the size of a commit record with two puts.
var bareRecord = make([]byte, 170)

func (c *client) nextSeq() int64 { return time.Now().UnixMicro()*poolSize + int64(c.number) }

// bareBranch begins a transaction with its fence lock and its two UPDATEs, and has finish end it.
func bareBranch(pool *pgxpool.Pool, finish func(ctx context.Context, c *client, conn *pgxpool.Conn, seq int64) error) contender {
	return contender{"bare", func(ctx context.Context, c *client) error {
		return pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
			ids, seq := c.twoAccounts(), c.nextSeq()
			var first pgx.Batch
			first.Queue(`begin`)
			first.Queue(`select pg_advisory_xact_lock_shared($1, $2)`, 1, int32(seq))
			first.Queue(updateSQL, ids[0], 1)
			if err := errors.Join(conn.SendBatch(ctx, &first).Close(), update(ctx, conn, ids[1:], nil)); err != nil {
				return err
			}
			return finish(ctx, c, conn, seq)
		})
	}}
}

// bareLog is what a durable cache leaves to do after each commit record: an unsynced pebble batch of two entries
// and a mark, and about once a second a sync and the deletion of the records so far.
type bareLog struct {
	*pebble.DB
	trimmed atomic.Int64
}

func (c *closers) bareLog() (*bareLog, error) {
	dir, err := c.tempDir()
	if err != nil {
		return nil, err
	}
	db, err := c.openPebble(dir)
	return &bareLog{DB: db}, err
}

func (l *bareLog) apply(c *client, seq int64, exec func(sql string) error) error {
	const second = int64(time.Second/time.Microsecond) * poolSize
	if err := l.write(c, seq); err != nil {
		return err
	}
	from := l.trimmed.Load()
	if seq < from+second || !l.trimmed.CompareAndSwap(from, seq) {
		return nil
	}
	return errors.Join(l.LogData(nil, pebble.Sync), exec(fmt.Sprintf(
		`delete from bare_commits where owner = '%s' and seq between %d and %d`, bareOwner, from, seq)))
}

func (l *bareLog) write(c *client, seq int64) error {
	return setAll(l.DB, append(c.twoAccounts(), seq), pebble.NoSync)
}

func (l *bareLog) auto(pool *pgxpool.Pool) contender {
	return bareBranch(pool, func(ctx context.Context, c *client, conn *pgxpool.Conn, seq int64) error {
		var last pgx.Batch
		last.Queue(`insert into bare_commits values ($1, $2, $3)`, bareOwner, seq, bareRecord)
		last.Queue(`commit`)
		if err := conn.SendBatch(ctx, &last).Close(); err != nil {
			return err
		}
		return l.apply(c, seq, func(sql string) error { return conn.Conn().PgConn().Exec(ctx, sql).Close() })
	})
}

func (l *bareLog) twoPhase(pool *pgxpool.Pool) contender {
	return bareBranch(pool, func(ctx context.Context, c *client, conn *pgxpool.Conn, seq int64) error {
		if _, err := conn.Exec(ctx, fmt.Sprintf(`prepare transaction '%d'`, seq)); err != nil {
			return err
		}
		if err := l.Set(bytesOf(seq), bareRecord, pebble.Sync); err != nil {
			return err
		}
		if _, err := conn.Exec(ctx, fmt.Sprintf(`commit prepared '%d'`, seq)); err != nil {
			return err
		}
		return l.write(c, seq)
	})
}

// databaseSQL is auto through database/sql, where only a text without arguments can hold two statements.
func (l *bareLog) databaseSQL(db *sql.DB, statement string) contender {
	return contender{"bare", func(ctx context.Context, c *client) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		seq := c.nextSeq()
		exec := func(sql string) error {
			_, err := conn.ExecContext(ctx, sql)
			return err
		}
		if err := exec(fmt.Sprintf(`begin; select pg_advisory_xact_lock_shared(1, %d)`, int32(seq))); err != nil {
			return err
		}
		if err := setBalances(ctx, conn, statement, c.twoAccounts(), nil); err != nil {
			return err
		}
		if err := exec(fmt.Sprintf(`insert into bare_commits values ('%s', %d, '\x%x'); commit`, bareOwner, seq, bareRecord)); err != nil {
			return err
		}
		return l.apply(c, seq, exec)
	}}
}

// bareDeletions times one synced batch, in no order, as an invalidation writes.
func bareDeletions(count int) (took time.Duration, err error) {
	var c closers
	defer func() { err = errors.Join(err, c.close()) }()
	log, err := c.bareLog()
	if err != nil {
		return 0, err
	}
	keys, batch := rand.Perm(count), log.NewBatch()
	defer batch.Close()
	return timed(func() error {
		for _, key := range keys {
			if err := batch.Delete(bytesOf(int64(key)), nil); err != nil {
				return err
			}
		}
		return batch.Commit(pebble.Sync)
	})
}

func (s *service) bareIncrements() contender {
	return contender{"bare", func(ctx context.Context, c *client) error { return s.increment(ctx, c.twoAccounts()...) }}
}

func (s *service) emptyTransactions() contender {
	return contender{"empty", func(ctx context.Context, _ *client) error {
		return s.tm.Run(ctx, func(context.Context) error { return nil })
	}}
}
