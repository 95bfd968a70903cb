package pgtest

import (
	"context"
	"flag"
	"fmt"
	"os"

	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/servertest"
)

// WithExamples points DATABASE_URL at a throwaway server with stock settings while the tests run, for a
// package's examples.
func WithExamples(tests goleak.TestingM) goleak.TestingM { return examples{tests} }

type examples struct{ tests goleak.TestingM }

func (e examples) Run() int {
	flag.Parse()
	server, err := pgserver.Start(context.Background(), pgserver.Options{})
	switch {
	case err == nil:
		defer server.Close()
		err = os.Setenv("DATABASE_URL", server.DSN("postgres"))
	case servertest.Skips(err):
		err = flag.Set("test.skip", "^Example")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return e.tests.Run()
}
