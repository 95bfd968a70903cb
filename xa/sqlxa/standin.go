package sqlxa

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/xacache/xacache/xa"
)

// idleStandIns is how many stand-ins the handle keeps. They hold nothing while they are idle.
const idleStandIns = 256

type standInConnector struct {
	db     *DB
	driver driver.Driver
}

func (c standInConnector) Driver() driver.Driver { return c.driver }
func (c standInConnector) Close() error          { return c.db.shutDown() }

func (c standInConnector) Connect(context.Context) (driver.Conn, error) {
	c.db.moveLimit()
	return &standIn{db: c.db}, nil
}

// standIn is one of the handle's connections.
type standIn struct {
	db *DB
	// plain serves ordinary calls, from the first until the stand-in is idle again. So an sql.Conn is one session.
	plain *sql.Conn
	// While an sql.Tx is open, one of these says where its calls go, whatever their contexts carry.
	local  *sql.Tx
	global xa.Transaction
	// savepoint is what the sql.Tx stands for, in global.
	savepoint xa.Savepoint
	// first is the transaction of the first call since the stand-in was idle, if routed says that there was one.
	first    xa.Transaction
	routed   bool
	openRows int
}

func (c *standIn) connect(ctx context.Context) (err error) {
	c.db.rules.GuardLoad(ctx)
	if c.plain == nil {
		c.plain, err = c.db.work.Conn(ctx)
	}
	return err
}

// IsValid is how database/sql says that it is done with a connection.
func (c *standIn) IsValid() bool {
	c.first, c.routed = nil, false
	if c.plain != nil {
		_ = c.plain.Close() // fails only if it is closed already
		c.plain = nil
	}
	return true
}

func (c *standIn) ResetSession(context.Context) error {
	c.db.moveLimit()
	return nil
}

// Close finds a real connection only if the stand-in was declared bad.
func (c *standIn) Close() error {
	if c.plain != nil {
		c.db.work.losses.Add(1)
		discard(c.plain)
		c.plain = nil
	}
	return nil
}

// CheckNamedValue leaves every argument for the real connection to convert.
func (c *standIn) CheckNamedValue(*driver.NamedValue) error { return nil }

func (c *standIn) Ping(ctx context.Context) error {
	if tx := c.transaction(ctx); tx != nil {
		const query = "select 1"
		turn, err := c.runOnBranch(ctx, tx, query, func(ctx context.Context, on runner) error {
			_, err := on.ExecContext(ctx, query)
			return err
		})
		if err != nil {
			return err
		}
		return turn.end(nil)
	}
	if err := c.connect(ctx); err != nil {
		return err
	}
	return ordinaryError(c.plain.PingContext(ctx))
}

func (c *standIn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return (&statement{conn: c, query: query}).ExecContext(ctx, args)
}

func (c *standIn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return (&statement{conn: c, query: query}).QueryContext(ctx, args)
}

func (c *standIn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

// PrepareContext prepares the statement where the context leads, so that a fault in it shows now.
func (c *standIn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	s := &statement{conn: c, query: query, prepared: true}
	if c.transaction(ctx) != nil && c.db.classify(query).IsSavepointCommand() {
		return s, nil // never reaches the server
	}
	turn, err := c.run(ctx, query, func(ctx context.Context, on runner) error {
		stmt, err := s.prepareOn(ctx, on, true)
		if err != nil {
			return err
		}
		return stmt.Close()
	})
	if err == nil {
		err = turn.end(nil)
	}
	if err != nil {
		_ = s.Close() // never fails
		return nil, err
	}
	return s, nil
}
