package cache

import (
	"context"

	"github.com/xacache/xacache/internal/mvcc"
)

// Writer makes a cache write-through. Set Write or WriteAll, and Delete or DeleteAll; the bulk form is used
// for several keys, if there is one.
//
// The functions run during the call that makes the change, with its context. So in a transaction of package
// txm their SQL commits with the entry. Any failure, even of part of a bulk call, makes the transaction
// rollback-only.
//
// No rollback undoes work that was not done through a resource of the transaction. So if such a call fails, or is
// rolled back, the cache drops its keys. A cache with a loader does so after any call. A durable cache first notes
// the keys on disk, with a forced write, so that they are dropped after a crash too.
//
// Outside a transaction the functions run while the keys are guarded, so they must not read those keys from the
// cache. In a cluster such a call has a global transaction of its own, and they run in that.
type Writer[K comparable, V any] struct {
	Write     func(ctx context.Context, key K, value V) error
	WriteAll  func(ctx context.Context, entries map[K]V) error
	Delete    func(ctx context.Context, key K) error
	DeleteAll func(ctx context.Context, keys []K) error

	// Transactional promises that the functions change nothing except through the resources of their context's
	// transaction. No failure, rollback or crash in a transaction of package txm then drops a key.
	Transactional bool
}

func (w Writer[K, V]) writes() bool  { return w.Write != nil || w.WriteAll != nil }
func (w Writer[K, V]) deletes() bool { return w.Delete != nil || w.DeleteAll != nil }

func (w Writer[K, V]) apply(ctx context.Context, changes []mvcc.Change[K, V]) error {
	var removed []K
	put := map[K]V{}
	for _, change := range changes {
		if change.Remove {
			removed = append(removed, change.Key)
		} else {
			put[change.Key] = change.Value
		}
	}
	bulkWrite := len(put) > 0 && w.WriteAll != nil && (w.Write == nil || len(put) > 1)
	bulkDelete := len(removed) > 0 && w.DeleteAll != nil && (w.Delete == nil || len(removed) > 1)
	var err error
	if bulkWrite {
		err = w.WriteAll(ctx, put)
	}
	if bulkDelete && err == nil {
		err = w.DeleteAll(ctx, removed)
	}
	for i := 0; i < len(changes) && err == nil; i++ {
		switch change := changes[i]; {
		case change.Remove && !bulkDelete:
			err = w.Delete(ctx, change.Key)
		case !change.Remove && !bulkWrite:
			err = w.Write(ctx, change.Key, change.Value)
		}
	}
	return err
}
