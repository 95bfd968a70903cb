package settle

import (
	"context"
	"time"
)

// Bound returns a context for work that the caller's cancellation must not stop. It has the values of ctx,
// and ends after the node's Timeout, or up to a hundredth sooner. That lets the commits of one moment share
// a timer, which would otherwise cost each of them more than its guards do.
func (n *Node) Bound(ctx context.Context) context.Context {
	now, shared := time.Now(), n.deadline.Load()
	if shared == nil || now.Sub(shared.made) > n.Timeout/100 {
		shared = &deadline{made: now}
		shared.Context, shared.cancel = context.WithDeadline(context.Background(), now.Add(n.Timeout))
		n.deadline.Store(shared)
	}
	return &bounded{shared.Context, context.WithoutCancel(ctx)}
}

type deadline struct {
	context.Context
	made   time.Time
	cancel context.CancelFunc // never called: its timer frees it
}

type bounded struct {
	context.Context
	values context.Context
}

// Value asks the deadline first, since that is how package context finds the parent of a cancellation.
func (b *bounded) Value(key any) any {
	if value := b.Context.Value(key); value != nil {
		return value
	}
	return b.values.Value(key)
}
