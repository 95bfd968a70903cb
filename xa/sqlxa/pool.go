package sqlxa

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/sqlresource"
)

const (
	defaultIdleConns = 32
	ownConns         = 4
	// ownIdleTime is below the time after which MySQL is told to drop our own connections.
	ownIdleTime = 20 * time.Second
	// checkTimeout is how long an idle connection may take to answer before another is tried.
	checkTimeout = 3 * time.Second
)

// pool is real connections, and a sqlresource.Pool.
type pool struct {
	*sql.DB
	adopt func(context.Context, sqlresource.Wire) (sqlresource.WireConn, error)
	// check, if set, is sent on each connection that Acquire gives out, so that a restart of the server,
	// which leaves every idle one dead, fails nothing.
	check string
	// losses counts the connections that were found dead in use. Some drivers find out no sooner, and the
	// others have probably died too, so each is pinged before its next use.
	losses atomic.Uint64
}

func newWorkPool(connector driver.Connector, config Config) *pool {
	p := new(pool)
	p.DB = sql.OpenDB(realConnector{connector, &p.losses})
	p.SetMaxOpenConns(config.MaxOpenConns)
	p.SetMaxIdleConns(cmp.Or(config.MaxIdleConns, defaultIdleConns))
	p.SetConnMaxLifetime(config.ConnMaxLifetime)
	p.SetConnMaxIdleTime(config.ConnMaxIdleTime)
	return p
}

func newOwnPool(connector, direct driver.Connector) *pool {
	if direct != nil {
		connector = direct
	}
	return newWorkPool(connector, Config{MaxOpenConns: ownConns, ConnMaxIdleTime: ownIdleTime})
}

func (p *pool) Acquire(ctx context.Context) (sqlresource.Conn, error) {
	for attempt := 0; ; attempt++ {
		pooled, err := p.Conn(ctx)
		if err != nil {
			return nil, p.explainWait(ctx, err)
		}
		wire := &lease{conn: pooled}
		conn, err := p.ready(ctx, wire)
		if err == nil {
			return conn, nil
		}
		wire.Close(false)
		if attempt == ownConns {
			return nil, err
		}
	}
}

func (p *pool) ready(ctx context.Context, wire *lease) (sqlresource.Conn, error) {
	if p.check != "" {
		bounded, cancel := context.WithTimeout(ctx, checkTimeout)
		defer cancel()
		if err := wire.Exec(bounded, p.check); err != nil {
			return nil, err
		}
	}
	return p.adopt(ctx, wire)
}

func (p *pool) explainWait(ctx context.Context, err error) error {
	if stats := p.Stats(); p.check == "" && ctx.Err() != nil && stats.MaxOpenConnections > 0 && stats.InUse >= stats.MaxOpenConnections {
		return fmt.Errorf("sqlxa: the pool is exhausted, with all %d of its connections in use; a transaction keeps its "+
			"connection while it is suspended or waits for a RequiresNew, so raise MaxOpenConns or nest less: %w", stats.InUse, err)
	}
	return err
}

// discard closes a connection instead of returning it to its pool.
func discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return driver.ErrBadConn }) // any other error says that it is closed already
}
