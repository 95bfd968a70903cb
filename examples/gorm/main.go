// Command gorm shows GORM's own transactions committing with a cache. GORM is handed another *sql.DB, and
// no query changes.
//
//	DATABASE_URL=postgres://… go run ./gorm
//	DATABASE_URL='user:password@tcp(localhost)/shop' go run ./gorm
package main

import (
	"context"
	"database/sql/driver"
	"log"
	"os"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func main() {
	s, err := open(context.Background(), os.Getenv("DATABASE_URL"))
	if err == nil {
		err = s.tour(context.Background(), os.Stdout)
	}
	if s.close(); err != nil {
		log.Fatal(err)
	}
}

func isPostgres(dsn string) bool { return strings.HasPrefix(dsn, "postgres") }

func connectorFor(dsn string) (driver.Connector, error) {
	if !isPostgres(dsn) {
		return mysql.MySQLDriver{}.OpenConnector(dsn)
	}
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	return stdlib.GetConnector(*config), nil
}

// open returns a shop that must be closed, even with an error.
func open(ctx context.Context, dsn string) (s shop, err error) {
	connector, err := connectorFor(dsn)
	if err != nil {
		return s, err
	}
	db, err := sqlxa.Open(ctx, connector, sqlxa.Config{Name: "shop-db", MaxOpenConns: 20})
	if err != nil {
		return s, err
	}
	s.closers = append(s.closers, db)

	dialector := gormmysql.New(gormmysql.Config{Conn: db.SQL()})
	if isPostgres(dsn) {
		dialector = gormpostgres.New(gormpostgres.Config{Conn: db.SQL()})
	}
	if s.orm, err = gorm.Open(dialector); err != nil {
		return s, err
	}

	caches, err := cache.NewManager(cache.ManagerConfig{Name: "shop-cache"})
	if err != nil {
		return s, err
	}
	s.closers = append(s.closers, caches)
	if s.prices, err = cache.Create(caches, "prices", cache.Config[string, int]{AutoCommit: true}); err != nil {
		return s, err
	}
	if s.tm, err = txm.Open(ctx, txm.Config{Resources: []xa.Resource{db, caches}}); err != nil {
		return s, err
	}
	s.closers = append(s.closers, s.tm)
	return s, s.orm.WithContext(ctx).AutoMigrate(&Product{})
}
