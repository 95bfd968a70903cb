package feed

import (
	"context"
	"iter"
	"sync"
)

// queue hands optional work to one goroutine. What does not fit is dropped.
type queue[T any] struct {
	ready chan struct{}
	limit int

	mu    sync.Mutex
	items []T
	size  int
}

func (q *queue[T]) init(limit int) { q.ready, q.limit = make(chan struct{}, 1), limit }

func (q *queue[T]) add(item T, size int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.size+size <= q.limit {
		q.items, q.size = append(q.items, item), q.size+size
		signal(q.ready)
	}
}

// batches yields all that is waiting, whenever there is some, until ctx ends.
func (q *queue[T]) batches(ctx context.Context) iter.Seq[[]T] {
	return func(yield func([]T) bool) {
		for {
			select {
			case <-ctx.Done():
				return
			case <-q.ready:
			}
			q.mu.Lock()
			items := q.items
			q.items, q.size = nil, 0
			q.mu.Unlock()
			if len(items) > 0 && !yield(items) {
				return
			}
		}
	}
}
