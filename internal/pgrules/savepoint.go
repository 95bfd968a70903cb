package pgrules

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/xa"
)

// Savepoint is xa.Savepointer's. The server hears of the savepoint only if a statement follows.
func (r *Resource) Savepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return r.atSavepoint(ctx, xid, depth, 1, func(b *Branch) error {
		b.depth, b.sent = depth, min(b.sent, depth-1)
		return nil
	})
}

// RollbackToSavepoint is xa.Savepointer's. It also undoes the failure of a statement since the savepoint.
func (r *Resource) RollbackToSavepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return r.atSavepoint(ctx, xid, depth, 0, func(b *Branch) error {
		if depth <= b.sent {
			if err := b.send(ctx, "rollback to savepoint "+savepointName(depth)); err != nil {
				return err
			}
			b.sent, b.failure = depth, nil
		}
		b.depth = depth
		return nil
	})
}

// ReleaseSavepoint is xa.Savepointer's.
func (r *Resource) ReleaseSavepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return r.atSavepoint(ctx, xid, depth, 0, func(b *Branch) error {
		if depth <= b.sent {
			if b.failure != nil {
				return fmt.Errorf("the work since the savepoint cannot be kept, after: %w", b.failure)
			}
			if err := b.send(ctx, "release savepoint "+savepointName(depth)); err != nil {
				return err
			}
			b.sent = depth - 1
		}
		b.depth = depth - 1
		return nil
	})
}

// atSavepoint runs call with the turn. The depth may exceed the branch's own by beyond.
func (r *Resource) atSavepoint(ctx context.Context, xid xa.Xid, depth, beyond int, call func(*Branch) error) error {
	b, err := r.branches.Find(xid)
	if err != nil {
		return err
	}
	if err := b.Adjust(ctx); err != nil {
		return err
	}
	if depth < 1 || depth > b.depth+beyond {
		err = &xa.Error{Code: xa.InvalidArgument, Err: fmt.Errorf("no savepoint at depth %d: the branch has %d", depth, b.depth)}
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
		return fmt.Errorf("the transaction's session is over: %w", b.failure)
	}
	_, err := b.conn.Query(ctx, statement)
	return err
}
