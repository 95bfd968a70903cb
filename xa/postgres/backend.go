package postgres

import "github.com/xacache/xacache/internal/pgrules"

var _ pgrules.Backend = (*conn)(nil)

func (c *conn) BackendPID() uint32 { return c.pgx.PgConn().PID() }
