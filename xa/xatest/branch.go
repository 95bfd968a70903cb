package xatest

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"time"

	"github.com/xacache/xacache/xa"
)

// format is the format id of the suite's branches: "test" in ASCII.
const format = 0x74657374

// branch is one branch, and the xa.Transaction that the resource sees. It has been started before the
// resource can enlist.
type branch struct {
	*session
	xid xa.Xid
	ctx context.Context // carries the transaction

	done     chan struct{}
	end      func() // closes done
	keys     []string
	finished bool
}

func (b *branch) ID() string                { return b.xid.GlobalID() }
func (b *branch) Done() <-chan struct{}     { return b.done }
func (b *branch) SQLOptions() sql.TxOptions { return sql.TxOptions{} }
func (b *branch) SetRollbackOnly(error)     {} // the call that fails is what the suite reports

func (b *branch) Enlist(context.Context, xa.Resource) (xa.Xid, error) { return b.xid, b.Err() }

func (b *branch) Err() error {
	select {
	case <-b.done:
		return xa.ErrTxDone
	default:
		return nil
	}
}

func (b *branch) Deadline() time.Time {
	deadline, _ := b.ctx.Deadline()
	return deadline
}

func (b *branch) Savepoint(context.Context) (xa.Savepoint, error) {
	return nil, errors.New("xatest: Write must not open a savepoint")
}

// named returns a branch that has not started.
func (s *session) named(global, qualifier string) *branch {
	xid, err := xa.NewXid(format, global, qualifier)
	must("NewXid", err)
	b := &branch{session: s, xid: xid, done: make(chan struct{})}
	b.ctx, b.end = xa.NewContext(s.ctx, b), sync.OnceFunc(func() { close(b.done) })
	s.mu.Lock()
	defer s.mu.Unlock()
	s.branches = append(s.branches, b)
	return b
}

func (s *session) unstarted() *branch { return s.named(s.unique(), s.resource.Name()) }

// working returns an active branch that has done some work.
func (s *session) working() *branch { return s.unstarted().start(xa.NoFlags).work() }

var flagNames = map[xa.Flags]string{
	xa.NoFlags: "NoFlags", xa.Join: "Join", xa.Resume: "Resume", xa.Success: "Success", xa.Fail: "Fail", xa.Suspend: "Suspend",
}

func (b *branch) start(flags xa.Flags) *branch {
	ctx, cancel := context.WithCancel(b.ctx)
	defer cancel() // a branch outlives the context of its Start
	must("Start with "+flagNames[flags], b.resource.Start(ctx, b.xid, flags))
	return b
}

func (b *branch) work() *branch {
	key := b.unique()
	must("Write", b.write(b.ctx, key))
	b.keys = append(b.keys, key)
	return b
}

func (b *branch) stop(flags xa.Flags) *branch {
	must("End with "+flagNames[flags], b.resource.End(b.ctx, b.xid, flags))
	return b
}

// prepare ends and prepares a branch that has done work.
func (b *branch) prepare() *branch {
	vote, err := b.stop(xa.Success).resource.Prepare(b.ctx, b.xid)
	must("Prepare", err)
	if vote != xa.VoteCommit {
		failf("Prepare of a branch that did work voted %d; want VoteCommit", vote)
	}
	return b
}

func (b *branch) tryPrepare() error {
	_, err := b.resource.Prepare(b.ctx, b.xid)
	return err
}

// A prepared branch may be finished by recovery, whose context carries no transaction.
func (b *branch) tryCommit() error   { return b.resource.Commit(b.session.ctx, b.xid, false) }
func (b *branch) tryOnePhase() error { return b.resource.Commit(b.ctx, b.xid, true) }
func (b *branch) tryRollback() error { return b.resource.Rollback(b.session.ctx, b.xid) }

func (b *branch) commit() { b.finish("Commit", b.tryCommit(), true) }

func (b *branch) commitOnePhase() { b.finish("a one-phase Commit", b.tryOnePhase(), true) }

func (b *branch) rollback() {
	b.end()
	b.finish("Rollback", b.tryRollback(), false)
}

func (b *branch) finish(call string, err error, committed bool) {
	must(call, err)
	b.end()
	b.finished = true
	b.effect(committed, call, b.keys...)
	b.listed(false, b, "has had "+call)
}
