package sqlresource

import (
	"context"
	"time"

	"github.com/xacache/xacache/internal/sqlbranch"
)

// Wire is a connection whose driver shows nothing of the protocol, as under database/sql.
type Wire interface {
	// Exec sends text as it is, and ignores rows.
	Exec(ctx context.Context, text string) error
	// Rows returns the rows of all the text's results, as in Reply.
	Rows(ctx context.Context, text string) ([][]string, error)
	// Close gives the connection up, to its pool if it is reusable.
	Close(reusable bool)

	sqlbranch.Interrupter
}

// WireConn is a Conn on a Wire. Its dialect works out the status from what it sends and what fails.
type WireConn interface {
	Conn
	Wire() Wire
	// Failed is told of each error of the application's statements, and returns the error for their caller.
	Failed(ctx context.Context, err error) error
}

// Tracked is the part of a WireConn that is the same for every dialect.
type Tracked struct {
	wire  Wire
	State Status
	// Since is when the connection was taken from its pool.
	Since time.Time
}

// Track starts with an idle connection.
func Track(wire Wire) Tracked { return Tracked{wire: wire, Since: time.Now()} }

func (t *Tracked) Wire() Wire                    { return t.wire }
func (t *Tracked) Status() Status                { return t.State }
func (t *Tracked) Release()                      { t.wire.Close(t.State == Idle) }
func (t *Tracked) Interrupt(ctx context.Context) { t.wire.Interrupt(ctx) }

// Probe sends a statement that shows what an error has left of the session, even if ctx has ended.
func (t *Tracked) Probe(ctx context.Context, text string) error {
	ctx, cancel := Detach(ctx)
	defer cancel()
	return t.wire.Exec(ctx, text)
}
