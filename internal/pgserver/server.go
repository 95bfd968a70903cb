// Package pgserver runs a throwaway PostgreSQL, and a PgBouncer in front of it,
// for tests, benchmarks and the demo.
//
// A server listens on 127.0.0.1 only, asks for a random password, and keeps its
// files in a temporary directory that Close removes. Its settings are the stock
// ones unless Options says otherwise, so fsync is on and prepared transactions
// are off. On Linux it ends with this process, even after a SIGKILL.
package pgserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/xacache/xacache/internal/throwaway"
)

// Options configures Start.
type Options struct {
	// Settings are added to postgresql.conf, so ALTER SYSTEM can override them.
	Settings map[string]string
}

// StopMode is one of PostgreSQL's shutdown modes.
type StopMode string

const (
	// Fast rolls back open transactions and writes a checkpoint.
	Fast StopMode = "fast"
	// Immediate quits as a crash would: the next start replays the WAL.
	Immediate StopMode = "immediate"
)

var errClosed = errors.New("pgserver: the server is closed")

// Server is a throwaway PostgreSQL. It is safe for concurrent use.
type Server struct {
	endpoint
	binDir string
	home   *throwaway.Home

	mu      sync.Mutex
	process *throwaway.Process // of the last start; nil if that failed
	backups int
	closed  bool
}

// Start creates a database cluster and returns once it accepts connections.
// The context bounds only the start-up.
func Start(ctx context.Context, opts Options) (*Server, error) {
	binDir, err := findPostgres()
	if err != nil {
		return nil, err
	}
	home, err := throwaway.NewHome("xacache-postgres-")
	if err != nil {
		return nil, err
	}
	s := &Server{endpoint: endpoint{password: rand.Text()}, binDir: binDir, home: home}
	if err := s.initCluster(ctx, opts.Settings); err != nil {
		return nil, errors.Join(err, home.Remove())
	}
	if err := s.port.Pick(func() error { return s.Start(ctx) }); err != nil {
		return nil, errors.Join(err, home.Remove())
	}
	return s, nil
}

// Start starts a stopped server again, on the same port, and returns once it
// accepts connections. It does nothing to a running one.
func (s *Server) Start(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.startLocked(ctx)
}

// Stop returns once the server has exited. It does nothing to a stopped one.
func (s *Server) Stop(mode StopMode) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stopLocked(mode)
}

// Restart is Stop followed by Start.
func (s *Server) Restart(ctx context.Context, mode StopMode) error {
	return s.whileStopped(ctx, mode, func() error { return nil })
}

// Close stops the server and removes its files and backups. It may be called again.
func (s *Server) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	return errors.Join(s.stopLocked(Immediate), s.home.Remove())
}

// Log returns what the server has logged so far, across restarts.
func (s *Server) Log() string { return s.home.Log() }

func (s *Server) dataDir() string { return s.home.Path("data") }

func (s *Server) program(name string) string { return filepath.Join(s.binDir, name) }

func (s *Server) initCluster(ctx context.Context, settings map[string]string) error {
	passwordFile, err := s.home.WriteFile("password", s.passwordForInitdb(ctx))
	if err != nil {
		return err
	}
	err = s.home.Run(ctx, s.program("initdb"), "--pgdata", s.dataDir(), "--no-sync",
		"--no-locale", "--encoding", "UTF8",
		"--username", superuser, "--pwfile", passwordFile, "--auth", "scram-sha-256")
	if err != nil {
		return err
	}
	return appendSettings(filepath.Join(s.dataDir(), "postgresql.conf"), settings)
}

func appendSettings(path string, settings map[string]string) error {
	conf, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("pgserver: %w", err)
	}
	escape := strings.NewReplacer(`'`, `''`, `\`, `\\`, "\n", `\n`)
	for name, value := range settings {
		conf = fmt.Appendf(conf, "%s = '%s'\n", name, escape.Replace(value))
	}
	if err := os.WriteFile(path, conf, 0o600); err != nil {
		return fmt.Errorf("pgserver: %w", err)
	}
	return nil
}

func (s *Server) startLocked(ctx context.Context) error {
	if s.closed {
		return errClosed
	}
	if s.process != nil && !s.process.HasExited() {
		return nil
	}
	p, err := s.home.Serve(ctx, s.port, s.ping, s.program("postgres"), "-D", s.dataDir(),
		"-h", throwaway.Loopback, "-p", s.port.String(), "-c", "unix_socket_directories=")
	s.process = p
	return err
}

func (s *Server) stopLocked(mode StopMode) error {
	p := s.process
	if p == nil || p.HasExited() {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), throwaway.Patience)
	defer cancel()
	// pg_ctl delivers the request on every platform; Windows has no signals.
	err := s.home.Run(ctx, s.program("pg_ctl"), "stop", "--pgdata", s.dataDir(), "--mode", string(mode), "--no-wait")
	if err == nil {
		err = p.Wait(ctx)
	}
	if err != nil {
		p.Abort()
		return fmt.Errorf("pgserver: %s stop: %w", mode, err)
	}
	return nil
}

// whileStopped stops the server, calls fn and starts the server again.
func (s *Server) whileStopped(ctx context.Context, mode StopMode, fn func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errClosed
	}
	if err := s.stopLocked(mode); err != nil {
		return err
	}
	if err := fn(); err != nil {
		return err
	}
	return s.startLocked(ctx)
}
