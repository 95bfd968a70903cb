package settle

import (
	"context"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/sleep"
)

// Bound returns a context for work that the caller's cancellation must not stop. It has the values of ctx,
// and ends after the node's Timeout, or up to a hundredth sooner; see also StopWaitingIfSilent. That lets the commits of one moment share
// a timer, which would otherwise cost each of them more than its guards do.
func (n *Node) Bound(ctx context.Context) context.Context {
	now, shared := time.Now(), n.deadline.Load()
	if shared == nil || now.Sub(shared.made) > n.Timeout/100 {
		shared = &deadline{made: now}
		shared.Context, shared.cancel = context.WithDeadline(n.waiting(), now.Add(n.Timeout))
		n.deadline.Store(shared)
	}
	return &bounded{shared.Context, context.WithoutCancel(ctx)}
}

// waiting returns the parent of Bound's contexts.
func (n *Node) waiting() context.Context {
	n.wait.once.Do(func() { n.wait.Context, n.wait.stop = context.WithCancel(context.Background()) })
	return n.wait.Context
}

type wait struct {
	once sync.Once
	context.Context
	stop context.CancelFunc
}

// watched is a database that can tell a silent server from a slow call.
type watched interface {
	// UntilSilent returns a context that also ends once the server has stopped answering.
	UntilSilent(ctx context.Context) (context.Context, context.CancelFunc)
}

// StopWaitingIfSilent is for a node that is closing. Until stop is called, a database that does not answer
// ends every context from Bound, for good, and has silent called. The unfinished work then falls to the next
// run. Neither happens before grace has passed, in which the work on other resources can finish.
func (n *Node) StopWaitingIfSilent(grace time.Duration, silent func()) (stop func()) {
	closing, closed := context.WithCancel(context.Background())
	var watchers sync.WaitGroup
	for _, r := range n.Resources {
		database, ok := r.Database.(watched)
		if !ok {
			continue
		}
		watchers.Go(func() {
			if sleep.For(closing, grace) != nil {
				return
			}
			answering, cancel := database.UntilSilent(closing)
			defer cancel()
			if <-answering.Done(); closing.Err() == nil {
				n.waiting()
				n.wait.stop()
				silent()
			}
		})
	}
	return func() {
		closed()
		watchers.Wait()
	}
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
