package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math/rand/v2"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/xacache/xacache/internal/mariaserver"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

// databaseSQL compares two UPDATEs in a plain database/sql transaction with the same, and two durable puts.
func databaseSQL(ctx context.Context, r *runner) error {
	dsn, err := r.database(ctx, 0)
	if err != nil {
		return err
	}
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return err
	}
	if err := compareDatabaseSQL(ctx, r, sqlxa.Postgres, stdlib.GetConnector(*config)); err != nil {
		return err
	}
	connector, err := r.mariadb(ctx)
	if err != nil {
		return err
	}
	return compareDatabaseSQL(ctx, r, sqlxa.MySQL, connector)
}

func (r *runner) mariadb(ctx context.Context) (driver.Connector, error) {
	server, err := mariaserver.Start(ctx, mariaserver.Options{})
	if err != nil {
		return nil, err
	}
	r.onClose(server.Close)
	connector, err := mysql.NewConnector(server.Config(""))
	if err != nil {
		return nil, err
	}
	admin := sql.OpenDB(connector)
	defer admin.Close()
	admin.SetMaxOpenConns(1)
	for _, statement := range []string{
		`create database bench`,
		`use bench`,
		`create table account (id bigint primary key, balance bigint not null)`,
		fmt.Sprintf(`insert into account select seq, 0 from seq_0_to_%d`, accounts-1),
	} {
		if _, err := admin.ExecContext(ctx, statement); err != nil {
			return nil, err
		}
	}
	return mysql.NewConnector(server.Config("bench"))
}

type execer interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// setBalances is update for database/sql, whose statement takes a balance and an account.
func setBalances(ctx context.Context, on execer, statement string, ids []int64, put func(context.Context, int64, int64) error) error {
	for _, id := range ids {
		balance := rand.Int64() // not the client's, whose numbers repeat: MariaDB skips a write that changes nothing
		if _, err := on.ExecContext(ctx, statement, balance, id); err != nil {
			return err
		}
		if put != nil {
			if err := put(ctx, id, balance); err != nil {
				return err
			}
		}
	}
	return nil
}

func compareDatabaseSQL(ctx context.Context, r *runner, dialect sqlxa.Dialect, connector driver.Connector) error {
	plain := sql.OpenDB(connector)
	plain.SetMaxIdleConns(poolSize)
	r.onClose(plain.Close)
	var db *sqlxa.DB
	s, err := r.warmService(ctx, serviceConfig{others: func(*wal.Log) (resource xa.Resource, err error) {
		if db, err = sqlxa.Open(ctx, connector, sqlxa.Config{}); err == nil {
			r.onClose(db.Close)
		}
		return db, err
	}})
	if err != nil {
		return err
	}
	server, statement, goal := "MariaDB", `update account set balance = ? where id = ?`, target{}
	var bare []contender
	if dialect == sqlxa.Postgres {
		server, statement, goal = "PostgreSQL", `update account set balance = $1 where id = $2`, atLeast(0.80)
		log, err := r.bareLog()
		if err != nil {
			return err
		}
		bare = append(bare, log.databaseSQL(plain, statement))
	}
	contenders := append([]contender{
		{"ours", func(ctx context.Context, c *client) error {
			return s.tm.Run(ctx, func(ctx context.Context) error {
				return setBalances(ctx, db.SQL(), statement, c.twoAccounts(), s.balances.Put)
			})
		}},
		{"database/sql", func(ctx context.Context, c *client) error {
			tx, err := plain.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			defer tx.Rollback()
			if err := setBalances(ctx, tx, statement, c.twoAccounts(), nil); err != nil {
				return err
			}
			return tx.Commit()
		}},
	}, bare...)
	for _, clients := range []int{1, 16} {
		all, err := r.race(ctx, clients, contenders...)
		if err != nil {
			return err
		}
		r.throughput(fmt.Sprintf("database/sql on %s, %s", server, plural(clients)), all[0], all[1], goal)
		for _, byHand := range all[2:] {
			r.throughput("its I/O done by hand, "+plural(clients), byHand, all[1], target{})
		}
	}
	return nil
}
