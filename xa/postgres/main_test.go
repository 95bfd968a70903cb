package postgres_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"testing"

	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(withExampleServer{pgtest.Wrap(m)}) }

// withExampleServer points DATABASE_URL at a throwaway server with stock settings.
type withExampleServer struct{ tests goleak.TestingM }

func (w withExampleServer) Run() int {
	flag.Parse()
	server, err := pgserver.Start(context.Background(), pgserver.Options{})
	switch {
	case err == nil:
		defer server.Close()
		err = os.Setenv("DATABASE_URL", server.DSN("postgres"))
	case errors.Is(err, pgserver.ErrNotInstalled) && os.Getenv("CI") != "true":
		err = flag.Set("test.skip", "^Example")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return w.tests.Run()
}
