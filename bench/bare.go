package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// These contenders do only a part of a row's work, and so show how far any tuning of the rest could go.
// Those with a database send a protocol's statements by hand, with no manager, cache or clean-up.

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

func bareAuto(pool *pgxpool.Pool) contender {
	return bareBranch(pool, func(ctx context.Context, _ *client, conn *pgxpool.Conn, seq int64) error {
		var last pgx.Batch
		last.Queue(`insert into bare_commits values ($1, $2, $3)`, bareOwner, seq, bareRecord)
		last.Queue(`commit`)
		return conn.SendBatch(ctx, &last).Close()
	})
}

func (c *closers) bareTwoPhase(pool *pgxpool.Pool) (contender, error) {
	dir, err := c.tempDir()
	if err != nil {
		return contender{}, err
	}
	log, err := c.pebble(dir)
	return bareBranch(pool, func(ctx context.Context, c *client, conn *pgxpool.Conn, seq int64) error {
		if _, err := conn.Exec(ctx, fmt.Sprintf(`prepare transaction '%d'`, seq)); err != nil {
			return err
		}
		if err := log.work(ctx, c); err != nil {
			return err
		}
		_, err := conn.Exec(ctx, fmt.Sprintf(`commit prepared '%d'`, seq))
		return err
	}), err
}

// bareDatabaseSQL is bareAuto through database/sql, where only a text without arguments can hold two statements.
func bareDatabaseSQL(db *sql.DB, statement string) contender {
	return contender{"bare", func(ctx context.Context, c *client) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		seq := c.nextSeq()
		if _, err := conn.ExecContext(ctx, fmt.Sprintf(`begin; select pg_advisory_xact_lock_shared(1, %d)`, int32(seq))); err != nil {
			return err
		}
		if err := setBalances(ctx, conn, statement, c.twoAccounts(), nil); err != nil {
			return err
		}
		_, err = conn.ExecContext(ctx, fmt.Sprintf(`insert into bare_commits values ('%s', %d, '\x%x'); commit`, bareOwner, seq, bareRecord))
		return err
	}}
}

func (s *service) bareIncrements() contender {
	return contender{"bare", func(ctx context.Context, c *client) error { return s.increment(ctx, c.twoAccounts()...) }}
}

func (s *service) emptyTransactions() contender {
	return contender{"empty", func(ctx context.Context, _ *client) error {
		return s.tm.Run(ctx, func(context.Context) error { return nil })
	}}
}
