package postgres_test

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.WithExamples(pgtest.Wrap(m))) }
