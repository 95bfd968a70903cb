package pgxport

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/connpool"
)

const (
	// maxIdleTime is below the time after which NATs and load balancers drop an unused connection.
	maxIdleTime = time.Minute
	// closeTimeout bounds the write of the message that ends a session, which needs no reply.
	closeTimeout = 100 * time.Millisecond
)

// Pool is a pool of the library's own connections, which are not checked before each use.
type Pool struct{ conns *connpool.Pool[*Conn] }

// Use runs use on a connection, with a context that ends if the connection is lost. After an error that
// connection and the idle ones are closed, so that a second try gets a new one.
func (p *Pool) Use(ctx context.Context, use func(context.Context, *pgx.Conn) error) error {
	lease, err := p.conns.Acquire(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	lease.OnLoss(func() { cancel(connpool.ErrLost) })
	defer func() { lease.Release(err == nil && isIdle(lease.Conn.Pgx)) }()
	if err = use(ctx, lease.Conn.Pgx); err == nil {
		return nil
	}
	if !errors.Is(context.Cause(ctx), context.Canceled) { // a caller that leaves says nothing about the others
		p.conns.DropIdle()
	}
	if errors.Is(context.Cause(ctx), connpool.ErrLost) {
		return fmt.Errorf("%w: %w", connpool.ErrLost, err)
	}
	return err
}

// Close closes the connections, without waiting for the network.
func (p *Pool) Close() { p.conns.Close() }

// isIdle reports whether a connection is open, and in neither a statement nor a transaction.
func isIdle(conn *pgx.Conn) bool {
	wire := conn.PgConn()
	return !wire.IsClosed() && !wire.IsBusy() && wire.TxStatus() == 'I'
}

// Conn is a connpool.Conn.
type Conn struct {
	Pgx    *pgx.Conn
	config *pgxpool.Config
}

// Source connects as a pgxpool.Pool would, with the same hooks and limits.
func Source(config *pgxpool.Config) connpool.Source[*Conn] {
	source := connpool.Source[*Conn]{
		Connect:     func(ctx context.Context) (*Conn, error) { return connect(ctx, config) },
		MaxLifetime: config.MaxConnLifetime, MaxIdleTime: maxIdleTime,
	}
	if config.MaxConnIdleTime > 0 {
		source.MaxIdleTime = min(maxIdleTime, config.MaxConnIdleTime)
	}
	return source
}

func connect(ctx context.Context, config *pgxpool.Config) (*Conn, error) {
	settings := config.ConnConfig.Copy()
	if config.BeforeConnect != nil {
		if err := config.BeforeConnect(ctx, settings); err != nil {
			return nil, err
		}
	}
	conn, err := pgx.ConnectConfig(ctx, settings)
	if err != nil {
		return nil, err
	}
	if config.AfterConnect != nil {
		if err := config.AfterConnect(ctx, conn); err != nil {
			closeQuickly(conn)
			return nil, err
		}
	}
	return &Conn{conn, config}, nil
}

// Check is connpool.Conn's.
func (c *Conn) Check(ctx context.Context) (primary bool, err error) {
	return connpool.ReadPostgresCheck(c.Pgx.PgConn().Exec(ctx, connpool.CheckPostgres).Close())
}

// BehindPooler reports whether the process id that was given at login is made up, as a pooler's is.
func (c *Conn) BehindPooler(ctx context.Context, _ time.Time) (bool, error) {
	wire := c.Pgx.PgConn()
	results, err := wire.Exec(ctx, "begin isolation level read committed; select pg_catalog.pg_backend_pid(); end").ReadAll()
	if _, refused := errors.AsType[*pgconn.PgError](err); refused {
		return false, wire.Exec(ctx, "rollback").Close()
	} else if err != nil {
		return false, err
	}
	return len(results) == 3 && len(results[1].Rows) == 1 && string(results[1].Rows[0][0]) != fmt.Sprint(wire.PID()), nil
}

// Close is connpool.Conn's.
func (c *Conn) Close() {
	if c.config.BeforeClose != nil {
		c.config.BeforeClose(c.Pgx)
	}
	closeQuickly(c.Pgx)
}

// closeQuickly does not wait for the cancel request that pgx sends, for up to 15 s, after an interrupted call.
func closeQuickly(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed whatever it says
}
