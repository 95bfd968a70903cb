package sqlxa

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/mysqlrules"
	"github.com/xacache/xacache/internal/sqlresource"
)

const (
	ownConns = 4
	// ownIdleTime is below the time after which MySQL is told to drop our own connections.
	ownIdleTime = 20 * time.Second
)

// ownPool is the DB's own connections, and a sqlresource.Pool.
type ownPool struct {
	// opener only makes the connections. It has no limit, and keeps none.
	opener  *sql.DB
	dialect Dialect
	conns   *connpool.Pool[ownConn]
	monitor *connpool.Monitor
	adopt   func(context.Context, sqlresource.Wire) (sqlresource.WireConn, error)
}

func newOwnPool(ctx context.Context, connector driver.Connector, config Config) *ownPool {
	p := &ownPool{opener: sql.OpenDB(realConnector{connector, new(atomic.Uint64)}), dialect: config.Dialect}
	p.opener.SetMaxIdleConns(0)
	source := connpool.Source[ownConn]{Connect: p.connect, MaxLifetime: config.ConnMaxLifetime, MaxIdleTime: ownIdleTime}
	if config.ConnMaxIdleTime > 0 {
		source.MaxIdleTime = min(ownIdleTime, config.ConnMaxIdleTime)
	}
	p.monitor = connpool.NewMonitor(ctx, source)
	p.conns = connpool.New(p.monitor, source, ownConns)
	return p
}

func (p *ownPool) connect(ctx context.Context) (ownConn, error) {
	conn, err := p.opener.Conn(ctx)
	if err != nil {
		return ownConn{}, err
	}
	if p.dialect != MySQL {
		return ownConn{conn, p.dialect}, nil
	}
	if _, err := conn.ExecContext(ctx, mysqlrules.PrepareOwn); err != nil {
		discard(conn)
		return ownConn{}, err
	}
	return ownConn{conn, p.dialect}, nil
}

func (p *ownPool) Acquire(ctx context.Context) (sqlresource.Conn, error) {
	held, err := p.conns.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	wire := &ownWire{lease: lease{conn: held.Conn.conn}, held: held}
	held.OnLoss(func() { sqlresource.Sever(wire) })
	conn, err := p.adopt(ctx, wire)
	if err != nil {
		wire.Close(false)
		return nil, err
	}
	return conn, nil
}

func (p *ownPool) Close() error {
	p.conns.Close()
	return p.opener.Close()
}

// ownConn is a connpool.Conn.
type ownConn struct {
	conn    *sql.Conn
	dialect Dialect
}

func (c ownConn) Check(ctx context.Context) (primary bool, err error) {
	wire := &lease{conn: c.conn}
	if c.dialect != MySQL {
		return connpool.ReadPostgresCheck(wire.Exec(ctx, connpool.CheckPostgres))
	}
	rows, err := wire.Rows(ctx, connpool.CheckMySQL)
	return sqlresource.Reply{Rows: rows}.Value() == "1", err
}

// BehindPooler reports whether the server's session is older than this connection. The driver's view of the
// session is hidden, so this misses a pooler that has only just opened it.
func (c ownConn) BehindPooler(ctx context.Context, dialed time.Time) (bool, error) {
	if c.dialect == MySQL {
		return false, nil
	}
	rows, err := (&lease{conn: c.conn}).Rows(ctx, connpool.SessionAgePostgres)
	return connpool.ReadSessionAge(sqlresource.Reply{Rows: rows}.Value(), err, dialed)
}

func (c ownConn) Close() { discard(c.conn) }

// ownWire is a lease that goes back to an ownPool.
type ownWire struct {
	lease
	held     *connpool.Lease[ownConn]
	released sync.Once
}

func (w *ownWire) Close(reusable bool) {
	w.released.Do(func() { w.held.Release(w.end() && reusable) })
}

// Interrupt cancels the running call and refuses later ones. The Close that follows drops the connection.
func (w *ownWire) Interrupt(context.Context) { w.end() }
