package postgres_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func Example() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Panic(err)
	}
	defer pool.Close()
	db, err := postgres.New(ctx, pool, postgres.Config{Name: "orders-db"})
	if err != nil {
		log.Panic(err)
	}
	defer db.Close()
	tm, err := txm.Open(ctx, txm.Config{Resources: []xa.Resource{db}})
	if err != nil {
		log.Panic(err)
	}
	defer tm.Close()

	// Outside a transaction, db is the pool.
	if _, err := db.Exec(ctx, `create table stock as select 'tea' as item, 10 as count`); err != nil {
		log.Panic(err)
	}
	err = tm.Run(ctx, func(ctx context.Context) error {
		var left int
		if err := db.QueryRow(ctx, `update stock set count = count - $1 returning count`, 12).Scan(&left); err != nil {
			return err
		}
		if left < 0 {
			return fmt.Errorf("%d short", -left) // rolls back
		}
		return nil
	})
	fmt.Println(err)

	var count int
	err = db.QueryRow(ctx, `select count from stock`).Scan(&count)
	fmt.Println(count, err)
	// Output:
	// 2 short
	// 10 <nil>
}

func ExampleDB_Begin() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Panic(err)
	}
	defer pool.Close()
	db, err := postgres.New(ctx, pool, postgres.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer db.Close()
	tm, err := txm.Open(ctx, txm.Config{Resources: []xa.Resource{db}})
	if err != nil {
		log.Panic(err)
	}
	defer tm.Close()
	if _, err := db.Exec(ctx, `create table guest (name text primary key)`); err != nil {
		log.Panic(err)
	}

	err = tm.Run(ctx, func(ctx context.Context) error {
		for _, name := range []string{"first", "first", "second"} {
			// Inside a transaction this is a savepoint, so a failure undoes only its own work.
			err := pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, `insert into guest values ($1)`, name)
				return err
			})
			fmt.Println(name, "added:", err == nil)
		}
		return nil
	})
	fmt.Println("commit:", err)
	// Output:
	// first added: true
	// first added: false
	// second added: true
	// commit: <nil>
}

func ExampleDDL() {
	fmt.Print(postgres.DDL("app"))
	// Output:
	// create table if not exists "app".xacache_commits (
	//   owner text collate "C" not null,
	//   seq bigint not null,
	//   data bytea not null,
	//   primary key (owner, seq)
	// ) with (
	//   autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000,
	//   autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false
	// );
	// do E' begin if exists (select from pg_catalog.pg_attribute where attrelid = (select typrelid from pg_catalog.pg_type where oid = pg_catalog.pg_typeof(null::"app".xacache_commits)) and attname = ''data'' and attstorage <> ''e'') then alter table "app".xacache_commits alter data set storage external\073 end if\073 end ';
	// create table if not exists "app".xacache_watermarks (
	//   owner text collate "C" primary key,
	//   watermark bigint not null,
	//   anonymous boolean not null,
	//   trimmed_at timestamptz not null
	// ) with (fillfactor = 50);
}
