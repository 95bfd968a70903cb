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

var errTooManyIDs = refusal("its dependency ids are too many or too long")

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
// when the making began, and the handler still runs on its own goroutine, with its own context.
type fill struct {
	policy *Policy
	into   *store
	key    string
	gate   *gate
	lapses int

	answer chan loaded // closed to decline
	done   chan error
}

type loaded struct {
	result  *result
	options cache.EntryOptions
}

// beginFill returns nil, and opens the gate, if the key has come by a result after all.
func (p *Policy) beginFill(ctx context.Context, into *store, key string, g *gate) (*fill, error) {
	f := &fill{policy: p, into: into, key: key, gate: g, lapses: p.holds.lapse(0), answer: make(chan loaded, 1), done: make(chan error, 1)}
	begun := make(chan struct{})
	go func() {
		_, _, err := into.LoadIfAbsent(ctx, key, func(context.Context, string) (*result, cache.EntryOptions, error) {
			close(begun)
			if answer, ok := <-f.answer; ok {
				return answer.result, answer.options, nil
			}
			return nil, cache.EntryOptions{}, cache.ErrNotFound
		})
		f.done <- err
	}()
	select {
	case <-begun:
		return f, nil
	case err := <-f.done:
		close(f.answer)
		f.open(false)
		return nil, err
	}
}

func (f *fill) decline(futile bool) {
	close(f.answer)
	<-f.done //nolint:errcheck // nothing was to be kept
	f.open(futile)
}

// store completes the fill, and says why the result was not kept.
func (f *fill) store(ctx context.Context, made *result, metadata *Metadata) error {
	if len(made.IDs) > maxIDs || slices.ContainsFunc(made.IDs, func(id string) bool { return len(id) > maxIDBytes }) {
		f.decline(true)
		return errTooManyIDs
	}
	if !f.policy.holds.allow(made.IDs, f.lapses) {
		f.decline(true)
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
	if err == nil {
		kept, err = f.into.Contains(ctx, f.key)
	}

	if tx := f.gate.tx; kept && tx != nil && f.isGated() { // others see it only after the commit
		finished := whenFinished(tx)
		go func() {
			select {
			case <-finished:
			case <-time.After(commitWait):
			}
			f.open(false)
		}()
		return nil
	}
	switch f.open(false); {
	case err != nil:
		return f.policy.unavailable(ctx, err)
	case !kept:
		return errOvertaken
	}
	return nil
}

// whenFinished returns a channel that is closed once the cache has what tx loaded, or never will.
func whenFinished(tx xa.Transaction) <-chan struct{} {
	finished := make(chan struct{})
	if finisher, ok := tx.(participant.Finisher); ok && finisher.WhenFinished(func() { close(finished) }) == nil {
		return finished
	}
	return tx.Done()
}

func (f *fill) isGated() bool {
	current, _ := f.into.gates.Load(f.key)
	return current == f.gate
}

func (f *fill) open(futile bool) {
	if f.isGated() {
		f.into.gates.Delete(f.key)
	}
	f.gate.futile = futile
	close(f.gate.opened)
}
