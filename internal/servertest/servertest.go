// Package servertest is what packages pgtest and mariatest share: the life of a test's servers and proxies.
package servertest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/throwaway"
)

// Skips reports whether the error of a start skips the tests that need the server. With CI=true none does.
func Skips(err error) bool {
	return errors.Is(err, throwaway.ErrNotInstalled) && os.Getenv("CI") != "true"
}

// RequireStarted skips or fails the test after the error of a start.
func RequireStarted(tb testing.TB, err error) {
	tb.Helper()
	if Skips(err) {
		tb.Skip(err)
	}
	require.NoError(tb, err)
}

// Proxy starts a proxy in front of addr, until the test ends.
func Proxy(tb testing.TB, addr string) *cutproxy.Proxy {
	tb.Helper()
	proxy, err := cutproxy.Start(addr, cutproxy.Options{})
	require.NoError(tb, err)
	tb.Cleanup(proxy.Close)
	return proxy
}

// Shared is a server for the whole test binary, which the first test to ask for it starts.
type Shared[S io.Closer] struct {
	Start func() (S, error)

	wrapped, started bool
	once             sync.Once
	server           S
	err              error
}

// Server returns the running server.
func (s *Shared[S]) Server(tb testing.TB) S {
	tb.Helper()
	require.True(tb, s.wrapped, "a shared server needs a TestMain that calls Wrap, of the package that gives it out")
	s.once.Do(func() {
		s.server, s.err = s.Start()
		s.started = s.err == nil
	})
	RequireStarted(tb, s.err)
	return s.server
}

// Wrap returns tests whose Run removes the server afterwards.
func (s *Shared[S]) Wrap(tests goleak.TestingM) goleak.TestingM {
	return suite(func() int {
		s.wrapped = true
		exitCode := tests.Run()
		if s.started {
			if err := s.server.Close(); err != nil {
				fmt.Fprintln(os.Stderr, err)
				return 1
			}
		}
		return exitCode
	})
}

type suite func() (exitCode int)

func (run suite) Run() int { return run() }
