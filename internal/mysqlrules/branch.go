package mysqlrules

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/sqltext"
)

const (
	// flushed is 1 if the server's commits survive a power cut. No session can change that for itself.
	flushed = "(@@innodb_flush_log_at_trx_commit in (1, 3) and (@@log_bin = 0 or @@sync_binlog = 1))"

	// countWrites is the one way to learn, without privileges, whether a query wrote through a function.
	countWrites = "show session status where variable_name in ('Handler_write', 'Handler_update', 'Handler_delete')"
	counters    = 3
)

var errUnflushed = errors.New("a power cut could undo this server's commits, and leave the other resources ahead of it; " +
	"set innodb_flush_log_at_trx_commit = 1, and with a binary log sync_binlog = 1, or accept that with AllowUnflushed")

var errLosesXA = errors.New("with a binary log, a MySQL before 8.0.30 can lose XA transactions in a crash, even committed ones; " +
	"upgrade it or turn that log off, and then restart this program, or accept the risk with AllowUnflushed")

// branch is a sqlresource.Session.
type branch struct {
	sqlresource.Branch
	resource *Resource
	mode     string // the statement that sets the isolation level and access mode, or empty
	readOnly bool

	// These are set by the first statement.
	id       string // the xid, as SQL
	locks    fenceLocks
	flushed  bool
	baseline [][]string // the reply to countWrites, unless that statement was itself a write
}

// NewSession is sqlresource.Dialect's.
func (r *Resource) NewSession(options sql.TxOptions) (sqlresource.Session, error) {
	b := &branch{resource: r, readOnly: options.ReadOnly}
	switch options.Isolation {
	case sql.LevelDefault:
		if b.readOnly {
			b.mode = "set transaction read only"
		}
	case sql.LevelReadUncommitted, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable:
		if b.mode = "set transaction isolation level " + options.Isolation.String(); b.readOnly {
			b.mode += ", read only"
		}
	default:
		return nil, fmt.Errorf("isolation level %q is not one of MySQL's; use read committed, repeatable read or serializable", options.Isolation)
	}
	return b, nil
}

func (b *branch) conn() *conn { return b.Conn().(*conn) }

func (b *branch) Open(ctx context.Context, statement sqltext.Statement) (err error) {
	switch {
	case b.Failure != nil:
		return b.Doomed()
	case b.conn().server.losesXA() && !b.resource.allowUnflushed:
		b.Failure = errLosesXA // also with no other resource, since a plain transaction would be durable
		return b.Failure
	case !b.Begun:
		if err = b.begin(ctx, statement); err != nil {
			// Not rolled back by name: if the xid was taken, that would end another session's branch.
			b.conn().State = sqlresource.Broken
		}
	case b.Sent < b.Depth:
		_, err = b.conn().Query(ctx, b.AppendSavepoints(nil)...)
	}
	if err != nil {
		return err
	}
	b.Sent = b.Depth
	// A statement that changes no row itself may do so through a trigger.
	b.Wrote = b.Wrote || statement.Modifies && !b.readOnly
	return nil
}

func (b *branch) begin(ctx context.Context, first sqltext.Statement) error {
	b.id, b.locks = xidLiteral(b.Xid), b.resource.locksOf(b.Xid)
	var script []string
	if b.mode != "" {
		script = append(script, b.mode)
	}
	script = append(script, "xa start "+b.id, "select "+flushed+" + 0, "+b.locks.take()+" limit 1")
	if !first.Modifies && !b.readOnly {
		script = append(script, countWrites)
	}
	b.Begun, b.conn().State = true, sqlresource.Open
	reply, err := b.conn().Query(ctx, b.AppendSavepoints(script)...)
	if err != nil {
		return err
	}
	b.flushed, b.baseline = reply.Value() == "1", reply.Rows[1:]
	return b.locks.confirm(ctx, b.conn(), reply.Rows[0][1:])
}

func (b *branch) CheckWrites(ctx context.Context, final bool) error {
	if !b.readOnly {
		reply, err := b.conn().Query(ctx, countWrites)
		if err != nil {
			return err
		}
		b.Wrote = len(b.baseline) != counters || !slices.EqualFunc(reply.Rows, b.baseline, slices.Equal)
	}
	if b.Wrote || !final {
		return nil
	}
	return b.SendCommit(ctx, nil)
}

func (b *branch) SendPrepare(ctx context.Context) (receipt string, err error) {
	if server := b.conn().server; !server.keepsPrepared() {
		return "", sqlresource.Refused(fmt.Errorf("server version %s is too old to be trusted with a prepared transaction; use MariaDB 10.5, "+
			"MySQL 8 or later, or write to only one database in a transaction", server.version))
	}
	if err := b.checkFlushed(); err != nil {
		return "", err
	}
	// The connection stays Open, because the branch may stay attached to it. So it never returns to the
	// pool before the second phase, and keeps the locks by which a fence finds it.
	_, err = b.conn().Query(ctx, "xa end "+b.id, "xa prepare "+b.id)
	return "", b.judge(ctx, err)
}

func (b *branch) SendCommit(ctx context.Context, last *sqlresource.Last) error {
	script := []string{"xa end " + b.id, "xa commit " + b.id + " one phase"}
	if last != nil {
		if err := b.checkFlushed(); err != nil {
			return err
		}
	}
	if last == nil || last.Record == nil {
		return b.judge(ctx, b.conclude(ctx, b.conn(), script...))
	}
	t, err := b.resource.resolve(ctx)
	if err != nil {
		return sqlresource.Refused(err)
	}
	err = b.conclude(ctx, b.conn(), slices.Insert(script, 0, t.insert(last.Owner, last.Record))...)
	return b.judge(ctx, t.Explain(err))
}

func (b *branch) checkFlushed() error {
	if b.flushed || b.resource.allowUnflushed {
		return nil
	}
	return sqlresource.Refused(errUnflushed)
}

// judge marks the error of a prepare or a commit as a refusal if the server says that it rolled the branch
// back, or still has a branch to roll back. The error alone does not tell which statement it came from.
func (b *branch) judge(ctx context.Context, err error) error {
	if err == nil || b.conn().State == sqlresource.Broken {
		return err
	}
	ctx, cancel := sqlresource.Detach(ctx)
	defer cancel()
	if b.rollBack(ctx) == nil || turnsVoteDown(errorNumber(err)) {
		return sqlresource.Refused(err)
	}
	return err
}

func (b *branch) SendRollback(ctx context.Context) {
	_ = b.rollBack(ctx) // the status tells
}

func (b *branch) rollBack(ctx context.Context) error {
	c, rollback := b.conn(), "xa rollback "+b.id
	if err := b.conclude(ctx, c, "xa end "+b.id, rollback); err == nil || c.State == sqlresource.Broken {
		return err
	}
	return b.conclude(ctx, c, rollback) // it has ended already, or the server has given it up
}

// conclude runs statements that end the branch. Only if its locks are then free is the connection Idle.
func (b *branch) conclude(ctx context.Context, c *conn, script ...string) error {
	_, err := c.Query(ctx, append(script, b.locks.release())...)
	if err == nil {
		c.State = sqlresource.Idle
	}
	return err
}
