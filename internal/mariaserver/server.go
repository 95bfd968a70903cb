// Package mariaserver runs a throwaway MariaDB for tests and benchmarks, or the MySQL whose mysqld $MYSQLD names.
//
// A server listens on 127.0.0.1 only, asks for a random password, and keeps its files in a temporary
// directory that Close removes. It reads no option file, so every commit is flushed unless Options says
// otherwise. On Linux it ends with this process.
package mariaserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"

	"github.com/go-sql-driver/mysql"

	"github.com/xacache/xacache/internal/throwaway"
)

const administrator = "admin"

// Options configures Start.
type Options struct {
	// Flags are added to the server's command line, as in "--innodb-rollback-on-timeout".
	Flags []string
}

// Server is a throwaway MariaDB. It is safe for concurrent use.
type Server struct {
	port     throwaway.Port
	password string
	program  string
	flags    []string
	home     *throwaway.Home

	mu      sync.Mutex
	process *throwaway.Process // of the last start; nil if that failed
	closed  bool
}

// Start creates a data directory and returns once the server accepts connections. The context bounds
// only the start-up.
func Start(ctx context.Context, opts Options) (*Server, error) {
	kit, err := findKit()
	if err != nil {
		return nil, err
	}
	home, err := throwaway.NewHome("xacache-mariadb-")
	if err != nil {
		return nil, err
	}
	s := &Server{password: rand.Text(), program: kit.server, home: home}
	if err = s.install(ctx, kit, opts.Flags); err == nil {
		err = s.port.Pick(func() error { return s.Start(ctx) })
	}
	if err != nil {
		return nil, errors.Join(err, home.Remove())
	}
	return s, nil
}

// kit is what differs between MariaDB and MySQL.
type kit struct {
	installer, server         string
	installFlags, serverFlags []string
}

func findKit() (kit, error) {
	if mysqld := os.Getenv("MYSQLD"); mysqld != "" {
		// MySQL's X protocol would listen on a fixed port of every interface.
		return kit{mysqld, mysqld, []string{"--initialize"}, []string{"--mysqlx=off"}}, nil
	}
	installer, installerErr := find("mariadb-install-db")
	server, err := find("mariadbd")
	if err != nil || installerErr != nil {
		return kit{}, fmt.Errorf("mariaserver: MariaDB is %w: install the mariadb-server package, or put mariadbd on PATH", throwaway.ErrNotInstalled)
	}
	return kit{installer, server, []string{"--skip-test-db"}, nil}, nil
}

// find also looks where Debian keeps servers, which is not on every user's PATH.
func find(program string) (string, error) {
	if path, err := exec.LookPath(program); err == nil {
		return path, nil
	}
	return exec.LookPath(filepath.Join("/usr/sbin", program))
}

func (s *Server) install(ctx context.Context, kit kit, flags []string) error {
	setup, err := s.home.WriteFile("setup.sql", fmt.Sprintf(
		"create user if not exists %[1]s identified by '%[2]s';\ngrant all on *.* to %[1]s with grant option;\n", administrator, s.password))
	if err != nil {
		return err
	}
	common := []string{"--no-defaults", "--datadir=" + s.home.Path("data"), "--tmpdir=" + s.home.Dir, "--skip-name-resolve",
		"--loose-innodb-log-file-size=32M"} // MySQL 9 has dropped this one
	s.flags = slices.Concat(common, []string{
		"--bind-address=" + throwaway.Loopback, "--socket=" + s.home.Path("socket"), "--init-file=" + setup,
		"--character-set-server=utf8mb4", "--max-connections=300",
	}, kit.serverFlags, flags)
	return s.home.Run(ctx, kit.installer, slices.Concat(common, kit.installFlags)...)
}

// Addr returns the host and port, which stay the same across restarts.
func (s *Server) Addr() string { return s.port.Addr() }

// Config returns what logs in to database, or with "" to none, with every privilege.
func (s *Server) Config(database string) *mysql.Config {
	config := mysql.NewConfig()
	config.Net, config.Addr, config.User, config.Passwd, config.DBName = "tcp", s.Addr(), administrator, s.password, database
	config.Logger = &mysql.NopLogger{}
	return config
}

// Start starts a killed server again, on the same port, and returns once it accepts connections. It does
// nothing to a running one.
func (s *Server) Start(ctx context.Context) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return errors.New("mariaserver: the server is closed")
	case s.process == nil || s.process.HasExited():
		s.process, err = s.home.Serve(ctx, s.port, s.login, s.program, slices.Concat(s.flags, []string{"--port=" + s.port.String()})...)
	}
	return err
}

func (s *Server) login(ctx context.Context) error {
	connector, err := mysql.NewConnector(s.Config(""))
	if err != nil {
		return err
	}
	conn, err := connector.Connect(ctx)
	if err != nil {
		return err
	}
	return conn.Close()
}

// Kill ends the server with SIGKILL, and returns once it has exited.
func (s *Server) Kill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.process != nil {
		s.process.Kill()
	}
}

// Close kills the server and removes its files. It may be called again.
func (s *Server) Close() error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.Kill()
	return s.home.Remove()
}

// Log returns what the server has logged so far, across restarts.
func (s *Server) Log() string { return s.home.Log() }
