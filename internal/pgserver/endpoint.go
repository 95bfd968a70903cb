package pgserver

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/url"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	loopback  = "127.0.0.1"
	superuser = "postgres"

	// Ports come from below every system's ephemeral range. Inside it, an
	// outgoing connection could take the port of a server that is stopped.
	firstPort = 15000
	portCount = 17000
	portTries = 20
)

var errPortTaken = errors.New("pgserver: the port is taken")

// endpoint is where a server listens, and how to log in.
type endpoint struct {
	port     int
	password string
}

// Addr returns the host and port, which stay the same across restarts.
func (e *endpoint) Addr() string { return net.JoinHostPort(loopback, strconv.Itoa(e.port)) }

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

// onFreePort picks a port and calls start, again if the port was taken.
func (e *endpoint) onFreePort(start func() error) (err error) {
	for range portTries {
		e.port = firstPort + rand.IntN(portCount)
		if err = start(); !errors.Is(err, errPortTaken) {
			break
		}
	}
	return err
}

func (e *endpoint) portIsFree() bool {
	listener, err := net.Listen("tcp", e.Addr())
	return err == nil && listener.Close() == nil
}

func (e *endpoint) ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	conn, err := pgconn.Connect(ctx, e.DSN("postgres"))
	if err != nil {
		return err
	}
	return conn.Close(ctx)
}
