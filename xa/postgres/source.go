package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgxport"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

const ownConns = 4

// source gives out a pool's connections as they come.
type source struct {
	pool   *pgxpool.Pool
	config *pgxpool.Config
}

func newSource(pool *pgxpool.Pool) *source { return &source{pool, pool.Config()} }

func (s *source) Acquire(ctx context.Context) (pgrules.Conn, error) {
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	return &conn{source: s, pooled: pooled, pgx: pooled.Conn()}, nil
}

// workSource serves branches.
type workSource struct {
	*source
	// monitor is nil if it watches another way to the server than this pool's.
	monitor *connpool.Monitor
}

// holdBack keeps an outage from filling the pool with logins that hang.
func (s workSource) holdBack(ctx context.Context) {
	if s.monitor != nil {
		s.monitor.HoldBack(ctx, func() bool { return s.pool.Stat().IdleConns() == 0 })
	}
}

// plainPool returns the pool for a call outside any transaction.
func (db *DB) plainPool(ctx context.Context) *pgxpool.Pool {
	db.rules.GuardLoad(ctx)
	db.work.holdBack(ctx)
	return db.pool
}

func (s workSource) Acquire(ctx context.Context) (pgrules.Conn, error) {
	before := s.pool.Stat()
	if before.IdleConns() == 0 && xa.FromContext(ctx) != nil {
		// Only a likely wait is worth a goroutine. Any other ends with the branch's rollback.
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		go cancelAtEnd(ctx, cancel)
	}
	s.holdBack(ctx)
	conn, err := s.source.Acquire(ctx)
	if err == nil {
		return conn, nil
	}
	if size := before.MaxConns(); ctx.Err() != nil && max(before.AcquiredConns(), s.pool.Stat().AcquiredConns()) == size {
		return nil, fmt.Errorf("postgres: the pool is exhausted, with all %d of its connections in use; a transaction keeps its "+
			"connection while it is suspended or waits for a RequiresNew, so raise pool_max_conns or nest less: %w", size, err)
	}
	return nil, err
}

func cancelAtEnd(ctx context.Context, cancel context.CancelFunc) {
	select {
	case <-xa.FromContext(ctx).Done():
		cancel()
	case <-ctx.Done():
	}
}

// ownSource gives out the DB's own connections.
type ownSource struct {
	source *source // has only the configuration
	conns  *connpool.Pool[*pgxport.Conn]
}

func (s ownSource) Acquire(ctx context.Context) (pgrules.Conn, error) {
	lease, err := s.conns.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	c := &conn{source: s.source, own: lease, pgx: lease.Conn.Pgx}
	lease.OnLoss(func() { sqlresource.Sever(c) })
	return c, nil
}

// ownConfig keeps what it takes to log in, and drops what belongs to the application's calls.
func ownConfig(application *pgxpool.Config) *pgxpool.Config {
	config := application.Copy()
	config.MaxConns, config.MinConns, config.MinIdleConns = ownConns, 0, 0
	config.PrepareConn, config.BeforeAcquire, config.AfterRelease = nil, nil, nil //nolint:staticcheck // BeforeAcquire is deprecated, and may be set
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	config.ConnConfig.Tracer = nil
	config.ConnConfig.OnNotification = func(*pgconn.PgConn, *pgconn.Notification) {}
	return config
}

// preparesConns reports whether the application adjusts a connection for each use, as for a tenant.
func preparesConns(config *pgxpool.Config) bool {
	return config.PrepareConn != nil || config.BeforeAcquire != nil //nolint:staticcheck // BeforeAcquire is deprecated, and may be set
}

func tracesBatches(config *pgxpool.Config) bool {
	_, ok := config.ConnConfig.Tracer.(pgx.BatchTracer)
	return ok || config.ConnConfig.Tracer == nil
}
