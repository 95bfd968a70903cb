// Package pgxport makes the library's own connections through pgx. It lets our other packages open
// connections like those of a postgres.DB, without adding to its exported API.
package pgxport

import (
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/connpool"
)

// Port is embedded in the DB under an unexported alias.
type Port struct {
	config  *pgxpool.Config
	monitor *connpool.Monitor
}

// New returns the port of a DB whose own connections have that configuration.
func New(config *pgxpool.Config, monitor *connpool.Monitor) Port { return Port{config, monitor} }

func (p *Port) pgxPort() *Port { return p }

// Config returns a copy of that configuration.
func Config(db interface{ pgxPort() *Port }) *pgxpool.Config { return db.pgxPort().config.Copy() }

// NewPool returns a pool of up to size connections, which the DB's monitor looks after.
func NewPool(db interface{ pgxPort() *Port }, size int) *Pool {
	port := db.pgxPort()
	source := Source(port.config)
	source.Unchecked = true
	return &Pool{connpool.New(port.monitor, source, size)}
}
