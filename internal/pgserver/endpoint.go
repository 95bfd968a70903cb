package pgserver

import (
	"context"
	"net/url"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/internal/throwaway"
)

const superuser = "postgres"

// endpoint is where a server listens, and how to log in.
type endpoint struct {
	port     throwaway.Port
	password string
}

// Addr returns the host and port, which stay the same across restarts.
func (e *endpoint) Addr() string { return e.port.Addr() }

// DSN returns a URL that logs in to database as the superuser. It already has a
// query, so more parameters can follow after "&". A new server has the database "postgres".
func (e *endpoint) DSN(database string) string {
	dsn := url.URL{
		Scheme:   "postgres",
		User:     url.UserPassword(superuser, e.password),
		Host:     e.Addr(),
		Path:     "/" + database,
		RawQuery: "sslmode=disable",
	}
	return dsn.String()
}

func (e *endpoint) ping(ctx context.Context) error {
	conn, err := pgconn.Connect(ctx, e.DSN("postgres"))
	if err != nil {
		return err
	}
	return conn.Close(ctx)
}
