package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/xa/postgres"
)

const connectTimeout = 5 * time.Second

// address is all that a process needs to open the bank.
type address struct {
	Dir      string
	DSN      string // empty for the embedded database
	Schema   string
	Protocol postgres.Protocol
}

// site is the place where the bank is kept, for as long as the demo runs.
type site struct {
	address
	description string
	canPrepare  bool
	closers
}

// closers undo things in the reverse of the order in which they were done.
type closers []func() error

func (c *closers) onClose(undo func() error) { *c = append(*c, undo) }

func (c *closers) close() (err error) {
	for _, undo := range slices.Backward(*c) {
		err = errors.Join(err, undo())
	}
	*c = nil
	return err
}

func newSite(ctx context.Context, dsn string) (*site, error) {
	s := &site{}
	if err := s.prepare(ctx, dsn); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *site) prepare(ctx context.Context, dsn string) (err error) {
	if s.Dir, err = os.MkdirTemp("", "txdemo-"); err != nil {
		return err
	}
	s.onClose(func() error { return os.RemoveAll(s.Dir) })
	if dsn != "" {
		return s.usePostgres(ctx, dsn, "your PostgreSQL %s")
	}
	server, err := pgserver.Start(ctx, pgserver.Options{Settings: map[string]string{"max_prepared_transactions": "10"}})
	if errors.Is(err, pgserver.ErrNotInstalled) {
		s.description = "a second embedded durable resource as the database, since PostgreSQL is not installed"
		return nil
	} else if err != nil {
		return err
	}
	s.onClose(server.Close)
	return s.usePostgres(ctx, server.DSN("postgres"), "a throwaway PostgreSQL %s")
}

func (s *site) usePostgres(ctx context.Context, dsn, description string) error {
	s.DSN, s.Schema = dsn, "txdemo_"+strings.ToLower(rand.Text()[:8])
	err := s.connected(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		version, _, _ := strings.Cut(conn.PgConn().ParameterStatus("server_version"), " ")
		s.description = fmt.Sprintf(description+", in schema %s", version, s.Schema)
		if err := conn.QueryRow(ctx, `select current_setting('max_prepared_transactions') <> '0'`).Scan(&s.canPrepare); err != nil {
			return err
		}
		_, err := conn.Exec(ctx, "create schema "+s.Schema)
		return err
	})
	if err != nil {
		return fmt.Errorf("cannot make a schema in PostgreSQL; check the DSN and the role's CREATE right, or leave -postgres out: %w", err)
	}
	s.onClose(func() error {
		return s.connected(context.WithoutCancel(ctx), func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, "drop schema "+s.Schema+" cascade")
			return err
		})
	})
	return nil
}

func (s *site) connected(ctx context.Context, use func(context.Context, *pgx.Conn) error) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	conn, err := pgx.Connect(ctx, s.DSN)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return use(ctx, conn)
}
