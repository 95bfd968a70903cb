package sqlxa_test

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func Example() {
	ctx := context.Background()
	connector := stdlib.GetConnector(*must(pgx.ParseConfig(os.Getenv("DATABASE_URL")))) // or mysql.NewConnector
	db := must(sqlxa.Open(ctx, connector, sqlxa.Config{Name: "shop-db"}))
	defer db.Close()
	tm := must(txm.Open(ctx, txm.Config{Resources: []xa.Resource{db}}))
	defer tm.Close()

	shop := db.SQL() // a *sql.DB, which finds the transaction in the context
	must(shop.ExecContext(ctx, `create table stock as select 10 as count`))
	fmt.Println(tm.Run(ctx, func(ctx context.Context) error {
		must(shop.ExecContext(ctx, `update stock set count = count - 1`))
		return errors.New("the payment failed")
	}))

	var count int
	must(0, shop.QueryRowContext(ctx, `select count from stock`).Scan(&count))
	fmt.Println(count)
	// Output:
	// the payment failed
	// 10
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
