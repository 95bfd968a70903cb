package sqlresource

import (
	"context"
	"fmt"
	"strconv"

	"github.com/xacache/xacache/xa"
)

// Savepoint is xa.Savepointer's. The server hears of the savepoint only if a statement follows.
func (r *Resource) Savepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return r.atSavepoint(ctx, xid, depth, 1, func(b *Branch) error {
		b.Depth, b.Sent = depth, min(b.Sent, depth-1)
		return nil
	})
}

// RollbackToSavepoint is xa.Savepointer's. It also undoes the failure of a statement since the savepoint.
func (r *Resource) RollbackToSavepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return r.atSavepoint(ctx, xid, depth, 0, func(b *Branch) error {
		if depth <= b.Sent {
			if err := b.send(ctx, "rollback to savepoint "+savepointName(depth)); err != nil {
				return err
			}
			b.Sent, b.Failure = depth, nil
			b.Rollbacks++
		}
		b.Depth = depth
		return nil
	})
}

// ReleaseSavepoint is xa.Savepointer's.
func (r *Resource) ReleaseSavepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return r.atSavepoint(ctx, xid, depth, 0, func(b *Branch) error {
		if depth <= b.Sent {
			if b.Failure != nil {
				return fmt.Errorf("the work since the savepoint cannot be kept, after: %w", b.Failure)
			}
			if err := b.send(ctx, "release savepoint "+savepointName(depth)); err != nil {
				return err
			}
			b.Sent = depth - 1
		}
		b.Depth = depth - 1
		return nil
	})
}

// atSavepoint runs call with the turn. The depth may exceed the branch's own by beyond.
func (r *Resource) atSavepoint(ctx context.Context, xid xa.Xid, depth, beyond int, call func(*Branch) error) error {
	b, err := r.branches.Find(xid)
	if err != nil {
		return err
	}
	if err := b.AdjustSavepoints(ctx); err != nil {
		return err
	}
	if depth < 1 || depth > b.Depth+beyond {
		err = &xa.Error{Code: xa.InvalidArgument, Err: fmt.Errorf("no savepoint at depth %d: the branch has %d", depth, b.Depth)}
	} else {
		err = call(b)
	}
	// Not Leave, which calls the transaction: its manager may hold a lock.
	err = b.observe(err)
	if b.Yield() && b.conn != nil {
		b.conn.Release()
	}
	return err
}

func (b *Branch) send(ctx context.Context, statement string) error {
	if b.conn == nil {
		return fmt.Errorf("the transaction's session is over: %w", b.Failure)
	}
	_, err := b.conn.Query(ctx, statement)
	if err != nil && b.Failure != nil {
		return fmt.Errorf("%w, after: %w", err, b.Failure)
	}
	return err
}

// AppendSavepoints adds the statements that set the savepoints which the server does not know yet.
func (b *Branch) AppendSavepoints(script []string) []string {
	for depth := b.Sent + 1; depth <= b.Depth; depth++ {
		script = append(script, "savepoint "+savepointName(depth))
	}
	return script
}

func savepointName(depth int) string { return "xacache_" + strconv.Itoa(depth) }
