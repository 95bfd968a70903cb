package postgres

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgxport"
)

// conn is a pgrules.Conn. It speaks to pgconn, below pgx's statement modes.
type conn struct {
	source *source
	pgx    *pgx.Conn
	// Either pooled, which belongs to whoever sets gone, or own is set.
	pooled  *pgxpool.Conn
	own     *connpool.Lease[*pgxport.Conn]
	gone    atomic.Bool
	severed atomic.Bool // by Interrupt
	// spoiled says that the server has lost a prepared statement which pgx believes it has.
	spoiled bool
}

var _ pgrules.Committer = (*conn)(nil)

func (c *conn) Query(ctx context.Context, statements ...string) (pgrules.Reply, error) {
	return readReply(c.pgx.PgConn().Exec(ctx, strings.Join(statements, "; ")))
}

func readReply(results *pgconn.MultiResultReader) (pgrules.Reply, error) {
	var reply pgrules.Reply
	for results.NextResult() {
		result := results.ResultReader()
		for result.NextRow() {
			row := make([]string, len(result.Values()))
			for i, value := range result.Values() {
				row[i] = string(value)
			}
			reply.Rows = append(reply.Rows, row)
		}
		tag, _ := result.Close() // results.Close repeats the error
		reply.Tag = tag.String()
	}
	return reply, results.Close()
}

// allBinary is a format for every parameter. A text's binary form is the text.
var allBinary = []int16{pgx.BinaryFormatCode}

const undefinedStatement = "26000"

func (c *conn) Commit(ctx context.Context, first ...pgrules.Statement) (string, error) {
	if len(first) == 0 {
		tag, err := c.pgx.Exec(ctx, "commit")
		return tag.String(), err
	}
	reply, err := c.Run(ctx, append(first, pgrules.Statement{SQL: "commit", Once: true})...)
	return reply.Tag, err
}

func (c *conn) Run(ctx context.Context, statements ...pgrules.Statement) (pgrules.Reply, error) {
	var batch pgconn.Batch
	for _, statement := range statements {
		if err := c.queue(ctx, &batch, statement); err != nil {
			return pgrules.Reply{}, pgrules.NotSent(err)
		}
	}
	reply, err := readReply(c.pgx.PgConn().ExecBatch(ctx, &batch))
	c.spoiled = hasCode(err, undefinedStatement)
	return reply, err
}

func (c *conn) queue(ctx context.Context, batch *pgconn.Batch, statement pgrules.Statement) error {
	values, formats := make([][]byte, len(statement.Args)), allBinary[:min(1, len(statement.Args))]
	for i, arg := range statement.Args {
		switch arg := arg.(type) {
		case string:
			values[i] = []byte(arg)
		case int64:
			values[i] = binary.BigEndian.AppendUint64(nil, uint64(arg))
		case []byte:
			values[i] = arg
		}
	}
	if statement.Once || c.source.config.ConnConfig.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		batch.ExecParams(statement.SQL, values, nil, formats, nil)
		return nil
	}
	prepared, err := c.pgx.Prepare(ctx, statement.SQL, statement.SQL) // a round trip only once for each connection
	if err == nil {
		batch.ExecStatement(prepared, values, formats, nil)
	}
	return err
}

func (c *conn) Status() pgrules.Status {
	switch wire := c.pgx.PgConn(); {
	case wire.IsClosed(), wire.IsBusy(), c.severed.Load():
		return pgrules.Broken
	case wire.TxStatus() == 'I':
		return pgrules.Idle
	case wire.TxStatus() == 'T':
		return pgrules.Open
	}
	return pgrules.Aborted
}

func (c *conn) Release() {
	first := c.gone.CompareAndSwap(false, true)
	switch {
	case c.own != nil:
		c.own.Release(first && !c.spoiled && c.Status() == pgrules.Idle)
	case !first:
		c.closeHijacked()
	case c.pgx.PgConn().IsClosed():
		c.releaseClosing()
	default:
		if c.spoiled {
			c.close()
		}
		c.pooled.Release()
	}
}

// cancelWait is how long a broken connection keeps its place in the pool while pgx cancels its statement.
const cancelWait = time.Second

// releaseClosing gives up a connection that pgx has begun to close. On a silent network that takes 15 s, for
// which the pool would keep the place, and its Close would wait.
func (c *conn) releaseClosing() {
	closed := c.pgx.PgConn().CleanupDone()
	select {
	case <-closed:
		c.pooled.Release()
		return
	default:
	}
	go func() {
		select {
		case <-closed:
			c.pooled.Release()
		case <-time.After(cancelWait):
			c.pooled.Hijack()
			c.closeHijacked()
		}
	}()
}

// closeHijacked does what the pool would have done.
func (c *conn) closeHijacked() {
	if beforeClose := c.source.config.BeforeClose; beforeClose != nil {
		beforeClose(c.pgx)
	}
	c.close()
}

func (c *conn) close() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	c.pgx.Close(ctx)
}

// Interrupt uses only the parts of the connection that never change, so its user need not stop first.
func (c *conn) Interrupt(ctx context.Context) {
	if !c.gone.CompareAndSwap(false, true) {
		return
	}
	// The cancel request goes first, because a pooler forgets a client's key with its socket. If either
	// step fails, the caller's fence ends the session.
	_ = c.pgx.PgConn().CancelRequest(ctx)
	socket := c.pgx.PgConn().Conn()
	if secure, ok := socket.(*tls.Conn); ok {
		socket = secure.NetConn() // a polite close could block
	}
	c.severed.Store(true)
	_ = socket.Close()
	if c.pooled != nil {
		c.pooled.Hijack()
	}
}
