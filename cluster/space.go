package cluster

import (
	"context"
	"errors"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgspace"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/xa/postgres"
)

// NewSpace returns a space that is stored in db, and shared by every process that opens the same name there. Its
// work is part of the database's own transaction, so a job, its rows and its result are one plain commit.
//
// It needs no cluster membership and no log. It creates its tables in db's schema if they are missing; see [SpaceDDL].
// The context bounds NewSpace alone. Close the space before db.
//
// A shared space refuses the triggers [space.Visible] and [space.Available]. docs/space.md lists where else it
// differs from one in a single process.
func NewSpace(ctx context.Context, db *postgres.DB, config space.Config) (*space.Space, error) {
	s, err := tuple.NewSpace(config, func(setup tuple.Setup) (tuple.Store, *participant.Local, error) {
		switch {
		case db == nil:
			return nil, nil, errors.New("the database is nil; make one with postgres.New")
		case config.Log != nil:
			return nil, nil, errors.New("a shared space is stored in its database; leave Config.Log nil")
		}
		store, err := pgspace.Open(ctx, db, setup)
		if err != nil {
			return nil, nil, err
		}
		return store, store.Local, nil
	})
	if err != nil {
		return nil, err
	}
	return s.(*space.Space), nil
}

// SpaceDDL returns the statements that create the tables and functions of shared spaces in schema, or with "" in
// the current schema. They may be run again beside commits. A role that may not create or use them is told which
// grants it needs.
func SpaceDDL(schema string) string { return pgspace.DDL(schema) }
