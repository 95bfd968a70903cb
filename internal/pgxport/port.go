// Package pgxport lets our own packages open connections like those of a postgres.DB, without adding to
// its exported API.
package pgxport

import "github.com/jackc/pgx/v5/pgxpool"

// Port is embedded in the DB under an unexported alias.
type Port struct{ config *pgxpool.Config }

// New returns the port of a DB whose own connections have that configuration.
func New(config *pgxpool.Config) Port { return Port{config} }

func (p *Port) pgxPort() *Port { return p }

// Config returns a copy of that configuration.
func Config(db interface{ pgxPort() *Port }) *pgxpool.Config { return db.pgxPort().config.Copy() }
