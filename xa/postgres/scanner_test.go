package postgres_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
)

type scanFunc func() error

func (f scanFunc) Scan(any) error { return f() }

func TestScannerThatRunsAQueryEndsWithItsTransaction(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	tm := manage(t, f)
	assert.Error(t, f.await(inBackground(func() error {
		return tm.RunWith(t.Context(), txm.Options{Timeout: 2 * time.Second}, func(ctx context.Context) error {
			row := f.db.QueryRow(ctx, "select 1")
			f.exec(ctx, "select 2") // buffers the row
			return row.Scan(scanFunc(func() error { return f.db.QueryRow(ctx, "select 3").Scan(new(int)) }))
		})
	})))
	require.NoError(t, tm.Close())
}
