package sqlxa

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync/atomic"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/sqlresource"
)

const defaultIdleConns = 32

// pool is the real connections of the application's statements, and a sqlresource.Pool.
type pool struct {
	*sql.DB
	adopt func(context.Context, sqlresource.Wire) (sqlresource.WireConn, error)
	// maxIdle is the limit to go back to after the idle connections have been dropped.
	maxIdle int
	// losses counts the connections that were found dead in use. Some drivers find out no sooner, and the
	// others have probably died too, so each is pinged before its next use.
	losses atomic.Uint64
}

func newWorkPool(connector driver.Connector, config Config, monitor *connpool.Monitor) *pool {
	p := &pool{maxIdle: cmp.Or(config.MaxIdleConns, defaultIdleConns)}
	p.DB = sql.OpenDB(realConnector{boundedConnector{connector, monitor}, &p.losses})
	p.SetMaxOpenConns(config.MaxOpenConns)
	p.SetMaxIdleConns(p.maxIdle)
	p.SetConnMaxLifetime(config.ConnMaxLifetime)
	p.SetConnMaxIdleTime(config.ConnMaxIdleTime)
	monitor.OnLoss(p.dropIdle)
	return p
}

func (p *pool) dropIdle() {
	p.SetMaxIdleConns(0)
	p.SetMaxIdleConns(p.maxIdle)
}

// boundedConnector keeps a login that began on a silent network from holding a place in the pool. For a
// caller that waits for a place, database/sql connects with no deadline, and one login at a time.
type boundedConnector struct {
	driver.Connector
	monitor *connpool.Monitor
}

func (c boundedConnector) Connect(ctx context.Context) (driver.Conn, error) {
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, connpool.ConnectTimeout)
		defer cancel()
	}
	return connpool.Connect(ctx, c.monitor, new(connpool.Call), c.Connector.Connect)
}

// notingConnector tells of each connection that it makes.
type notingConnector struct {
	driver.Connector
	connected func()
}

func (c notingConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err == nil {
		c.connected()
	}
	return conn, err
}

// adoptAttempts is how many dead connections Acquire gets past.
const adoptAttempts = 5

func (p *pool) Acquire(ctx context.Context) (sqlresource.Conn, error) {
	for attempt := 1; ; attempt++ {
		pooled, err := p.Conn(ctx)
		if err != nil {
			return nil, p.explainWait(ctx, err)
		}
		wire := &lease{conn: pooled}
		conn, err := p.adopt(ctx, wire)
		if err == nil {
			return conn, nil
		}
		wire.Close(false)
		if attempt == adoptAttempts {
			return nil, err
		}
	}
}

func (p *pool) explainWait(ctx context.Context, err error) error {
	if stats := p.Stats(); ctx.Err() != nil && stats.MaxOpenConnections > 0 && stats.InUse >= stats.MaxOpenConnections {
		return fmt.Errorf("sqlxa: the pool is exhausted, with all %d of its connections in use; a transaction keeps its "+
			"connection while it is suspended or waits for a RequiresNew, so raise MaxOpenConns or nest less: %w", stats.InUse, err)
	}
	return err
}

// discard closes a connection instead of returning it to its pool.
func discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return driver.ErrBadConn }) // any other error says that it is closed already
}
