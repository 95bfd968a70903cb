package pgrules

import (
	"context"
	"fmt"
)

// Guest is a set of tables that another of our packages keeps in the database's schema.
type Guest struct {
	// What names the tables in errors.
	What string
	// Format is the table whose only row has the version. DDL creates it, with the rest.
	Format  string
	Version int
	// DDL and Grants have the schema in their names.
	DDL, Grants string
}

// SchemaName returns the schema of our tables, without quotes.
func (r *Resource) SchemaName(ctx context.Context) (string, error) {
	t, err := r.resolve(ctx)
	if err != nil {
		return "", err
	}
	return t.schema, nil
}

// SchemaSpelling returns that schema as SQL.
func (r *Resource) SchemaSpelling(ctx context.Context) (Spelling, error) {
	t, err := r.resolve(ctx)
	if err != nil {
		return Spelling{}, err
	}
	return t.spelling, nil
}

// Host creates the guest's tables unless they exist, and refuses those of another version.
func (r *Resource) Host(ctx context.Context, g Guest) error {
	t, err := r.resolve(ctx)
	if err != nil {
		return err
	}
	err = r.Own(ctx, func(conn Conn) error {
		return t.install(ctx, conn, g.What, g.Grants, tableSet{[]string{g.Format}, g.DDL})
	})
	if err != nil {
		return err
	}
	reply, err := r.read(ctx, "select max(version) from "+t.qualified(g.Format))
	switch {
	case sqlState(err) == insufficientPrivilege:
		return withRemedy(fmt.Errorf("this role may not use the tables of %s: %w", g.What, err), g.Grants)
	case err == nil && reply.Value() != fmt.Sprint(g.Version):
		return fmt.Errorf("the tables of %s in schema %s have format %q, and this version of xacache knows only format %d; upgrade it",
			g.What, QuoteName(t.schema), reply.Value(), g.Version)
	}
	return err
}

// Upgrade runs DDL that brings a guest's existing objects up to date. It takes turns with Host.
func (r *Resource) Upgrade(ctx context.Context, ddl string) error {
	t, err := r.resolve(ctx)
	if err == nil {
		_, err = r.Apply(ctx, exclusively(t.lockName)+"; "+ddl)
	}
	return err
}

// Apply runs statements in a durable transaction of their own, on one of the resource's own connections.
func (r *Resource) Apply(ctx context.Context, statements string) ([][]string, error) {
	return r.alone(ctx, statements, "commit")
}

// Glance is Apply with a rollback, for statements that only look and lock.
func (r *Resource) Glance(ctx context.Context, statements string) ([][]string, error) {
	return r.alone(ctx, statements, "rollback")
}

func (r *Resource) alone(ctx context.Context, statements, ending string) (rows [][]string, err error) {
	err = r.Own(ctx, func(conn Conn) error {
		reply, err := conn.Query(ctx, beginWrite, flushCommit, OwnTimeouts, statements, ending)
		rows = reply.Rows
		return err
	})
	return rows, err
}
