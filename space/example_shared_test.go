package space_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// This example is a test, since it needs a server.
func TestTheSharedExample(t *testing.T) {
	ctx, db := t.Context(), openDB(t, pgtest.Pool(t, pgtest.Database(t), 1), postgres.Config{})

	jobs, err := cluster.NewSpace(ctx, db, space.Config{Name: "jobs"})
	check(err)
	defer jobs.Close()
	check(space.Register[Job](jobs, "job"))
	tm, err := txm.Open(ctx, txm.Config{Resources: []xa.Resource{db, jobs}})
	check(err)
	defer tm.Close()

	_, err = jobs.Write(ctx, Job{Kind: "mail"}, space.Forever)
	check(err)
	check(tm.Run(ctx, func(ctx context.Context) error {
		job, err := space.Take(ctx, jobs, space.Any[Job]())
		assert.Equal(t, Job{Kind: "mail"}, job)
		return err
	}))
}
