package cachespec

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// A result's ids are its entry's tags.
const (
	maxIDBytes = mvcc.MaxTagBytes
	maxIDs     = mvcc.MaxTags
)

// commitWait bounds how long a gate stays closed for the commit of a result that is complete.
const commitWait = time.Second

var (
	errTooManyIDs = refusal("its dependency ids are too many or too long")
	errTooSlow    = refusal("making it took longer than the load timeout")
)

// store is the cache behind one instance.
type store struct {
	*cache.Cache[string, *result]
	gates *xsync.Map[string, *gate]
}

func (p *Policy) storeLocked(instance string) (*store, error) {
	if s := p.stores[instance]; s != nil {
		return s, nil
	}
	name := "cachespec"
	if instance != "" {
		name += "/" + instance
	}
	storage, ok := p.config.Instances[instance]
	if !ok {
		storage = p.config.Storage
	}
	results, err := cache.Create(p.caches, name, cache.Config[string, *result]{
		AutoCommit: true, ByReference: true, IgnoreDefaults: true,
		MaxWeight: cmp.Or(storage.MaxBytes, 64<<20),
		Weigher:   func(key string, r *result) int { return len(key) + r.size() },
		Durable:   storage.Durable, Overflow: storage.Overflow, MaxDiskBytes: storage.MaxDiskBytes,
		MaxValueBytes: int(min(p.config.MaxResponseBytes, 1<<30)) + maxIDs*maxIDBytes,
	})
	if errors.Is(err, cache.ErrExists) {
		results, err = cache.Lookup[string, *result](p.caches, name)
	}
	if err != nil {
		return nil, fmt.Errorf("cachespec: the storage of instance %q: %w", instance, err)
	}
	p.stores[instance] = &store{results, xsync.NewMap[string, *gate]()}
	return p.stores[instance], nil
}

// fill is a load of the cache that is kept open while the caller makes the result. The cache thus knows
// when the making began, and the handler still runs on its own goroutine, with its own context. The load ends
// at the manager's load timeout, so a handler that never returns holds nothing of the cache's.
type fill struct {
	policy *Policy
	into   *store
	key    string
	maker  *maker
	lapses int

	answer chan loaded // closed to decline
	done   chan error
}

type loaded struct {
	result  *result
	options cache.EntryOptions
}

// beginFill returns nil, and opens the gate, if the key has come by a result after all.
func (p *Policy) beginFill(ctx context.Context, e *entry, key string, m *maker) (*fill, error) {
	f := &fill{policy: p, into: e.store, key: key, maker: m, lapses: p.holds.lapse(0), answer: make(chan loaded, 1), done: make(chan error, 1)}
	begun := make(chan struct{})
	go func() {
		_, _, err := f.into.LoadIfAbsent(ctx, key, func(context.Context, string) (*result, cache.EntryOptions, error) {
			close(begun)
			return f.awaitAnswer()
		})
		if errors.Is(err, errTooSlow) {
			f.end(abandoned)
			p.config.Logger.WarnContext(ctx, "cachespec: a result is abandoned, and will not be stored; if it needs longer, raise cache.ManagerConfig.LoadTimeout",
				"name", e.name, "timeout", p.loadTimeout)
		}
		f.done <- err
	}()
	select {
	case <-begun:
		return f, nil
	case err := <-f.done:
		close(f.answer)
		f.end(finished)
		return nil, err
	}
}

func (f *fill) awaitAnswer() (*result, cache.EntryOptions, error) {
	select {
	case answer, ok := <-f.answer:
		if !ok {
			return nil, cache.EntryOptions{}, cache.ErrNotFound
		}
		return answer.result, answer.options, nil
	case <-time.After(f.policy.loadTimeout):
		return nil, cache.EntryOptions{}, errTooSlow
	}
}

func (f *fill) decline(how ending) {
	close(f.answer)
	if err := <-f.done; !errors.Is(err, errTooSlow) { // then the waiters have a new maker, and this one has no say
		f.end(how)
	}
}

// store completes the fill, and says why the result was not kept.
func (f *fill) store(ctx context.Context, made *result, metadata *Metadata) error {
	if len(made.IDs) > maxIDs || slices.ContainsFunc(made.IDs, func(id string) bool { return len(id) > maxIDBytes }) {
		f.decline(futile)
		return errTooManyIDs
	}
	if !f.policy.holds.allow(made.IDs, f.lapses) {
		f.decline(futile)
		return errChanging
	}
	options := cache.EntryOptions{
		ExpireAfterAccess: max(metadata.Inactivity, 0),
		Tags:              made.IDs,
		Priority:          min(max(metadata.Priority, 1), maxPriority) - 1,
		MemoryOnly:        metadata.MemoryOnly || !made.fitsOnDisk(),
		Sharing:           metadata.Sharing,
	}
	if !made.Expires.IsZero() {
		options.ExpireAfterWrite = max(time.Until(made.Expires), 1)
	}
	f.answer <- loaded{made, options}
	kept, err := false, <-f.done
	if errors.Is(err, errTooSlow) {
		return errTooSlow
	} else if err == nil {
		kept, err = f.into.Contains(ctx, f.key)
	}

	if tx := f.maker.tx; kept && tx != nil && f.isGated() { // others see it only after the commit
		published := whenFinished(tx)
		go func() {
			select {
			case <-published:
			case <-time.After(commitWait):
			}
			f.end(finished)
		}()
		return nil
	}
	switch f.end(finished); {
	case err != nil:
		return f.policy.unavailable(ctx, err)
	case !kept:
		return errOvertaken
	}
	return nil
}

// whenFinished returns a channel that is closed once the cache has what tx loaded, or never will.
func whenFinished(tx xa.Transaction) <-chan struct{} {
	done := make(chan struct{})
	if finisher, ok := tx.(participant.Finisher); ok && finisher.WhenFinished(func() { close(done) }) == nil {
		return done
	}
	return tx.Done()
}
