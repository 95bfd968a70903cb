package pgserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/throwaway"
)

// BouncerOptions configures StartBouncer.
type BouncerOptions struct {
	// PoolSize is the number of server connections for each database. Zero means 20.
	PoolSize int
}

// Bouncer is a throwaway PgBouncer in transaction mode. It serves every
// database of one Server, to the superuser.
type Bouncer struct {
	endpoint
	home    *throwaway.Home
	process *throwaway.Process
}

const bouncerConfig = `[databases]
* = host=%[1]s port=%[2]d

[pgbouncer]
listen_addr = %[1]s
listen_port = %[3]d
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users
pool_mode = transaction
default_pool_size = %[4]d
max_client_conn = 500
; Find a restarted server within a second, not the default fifteen.
server_login_retry = 1
`

// StartBouncer starts a PgBouncer in front of server, which must be running.
// The context bounds only the start-up.
func StartBouncer(ctx context.Context, server *Server, opts BouncerOptions) (*Bouncer, error) {
	program, err := findBouncer()
	if err != nil {
		return nil, err
	}
	home, err := throwaway.NewHome("xacache-pgbouncer-")
	if err != nil {
		return nil, err
	}
	b := &Bouncer{endpoint: endpoint{password: server.password}, home: home}
	err = b.port.Pick(func() error { return b.start(ctx, program, server.port, cmp.Or(opts.PoolSize, 20)) })
	if err != nil {
		return nil, errors.Join(err, home.Remove())
	}
	return b, nil
}

func (b *Bouncer) start(ctx context.Context, program string, serverPort throwaway.Port, poolSize int) error {
	if _, err := b.home.WriteFile("users", fmt.Sprintf("%q %q\n", superuser, b.password)); err != nil {
		return err
	}
	config, err := b.home.WriteFile("pgbouncer.ini", fmt.Sprintf(bouncerConfig, throwaway.Loopback, serverPort, b.port, poolSize))
	if err != nil {
		return err
	}
	b.process, err = b.home.Serve(ctx, b.port, b.ping, program, config)
	return err
}

// DSN returns a URL for pgx that reaches database through the bouncer. It turns
// off named prepared statements, which PgBouncer cannot follow before 1.21.
func (b *Bouncer) DSN(database string) string {
	return b.endpoint.DSN(database) + "&default_query_exec_mode=exec"
}

// Log returns what the bouncer has logged so far.
func (b *Bouncer) Log() string { return b.home.Log() }

// Close stops the bouncer and removes its files. It may be called again.
func (b *Bouncer) Close() error {
	// It has nothing to save, and its shutdown signals differ between versions.
	b.process.Kill()
	return b.home.Remove()
}
