package postgres

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/pgrules"
)

// conn is a pgrules.Conn. It speaks to pgconn, below pgx's statement modes.
type conn struct {
	source *source
	pgx    *pgx.Conn
	pooled *pgxpool.Conn // belongs to whoever sets gone
	gone   atomic.Bool
	// spoiled says that the server has lost a prepared statement which pgx believes it has.
	spoiled bool
}

var _ pgrules.Committer = (*conn)(nil)

func (c *conn) Query(ctx context.Context, statements ...string) (pgrules.Reply, error) {
	var reply pgrules.Reply
	results := c.pgx.PgConn().Exec(ctx, strings.Join(statements, "; "))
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

var recordFormats = []int16{pgx.TextFormatCode, pgx.BinaryFormatCode, pgx.BinaryFormatCode}

const undefinedStatement = "26000"

func (c *conn) Commit(ctx context.Context, first pgrules.Statement) (string, error) {
	if first.SQL == "" {
		tag, err := c.pgx.Exec(ctx, "commit")
		return tag.String(), err
	}
	var values [][]byte
	var formats []int16
	if first.HasRecord {
		values = [][]byte{[]byte(first.Owner), binary.BigEndian.AppendUint64(nil, uint64(first.Seq)), first.Data}
		formats = recordFormats
	}
	var batch pgconn.Batch
	if c.source.config.ConnConfig.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		prepared, err := c.pgx.Prepare(ctx, first.SQL, first.SQL) // a round trip only once for each connection
		if err != nil {
			return "", pgrules.NotSent(err)
		}
		batch.ExecStatement(prepared, values, formats, nil)
	} else {
		batch.ExecParams(first.SQL, values, nil, formats, nil)
	}
	batch.ExecParams("commit", nil, nil, nil, nil)

	var tag pgconn.CommandTag
	results := c.pgx.PgConn().ExecBatch(ctx, &batch)
	for results.NextResult() {
		tag, _ = results.ResultReader().Close() // results.Close repeats the error
	}
	err := results.Close()
	c.spoiled = hasCode(err, undefinedStatement)
	return tag.String(), err
}

func (c *conn) Status() pgrules.Status {
	switch wire := c.pgx.PgConn(); {
	case wire.IsClosed(), wire.IsBusy():
		return pgrules.Broken
	case wire.TxStatus() == 'I':
		return pgrules.Idle
	case wire.TxStatus() == 'T':
		return pgrules.Open
	}
	return pgrules.Aborted
}

func (c *conn) Release() {
	if c.gone.CompareAndSwap(false, true) {
		if c.spoiled {
			c.close()
		}
		c.pooled.Release()
		return
	}
	// Interrupt has taken it from the pool, which would have done this.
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
	_ = socket.Close()
	c.pooled.Hijack()
}
