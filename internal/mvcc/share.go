package mvcc

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/xacache/xacache/internal/change"
)

// A shared value reaches a replica as a fill, so it is kept by the same rules as a loader's answer.

// CatchUp comes before a read of the keys. In a cluster it brings a strict table up to date, and fetches
// the values that other replicas have shared.
func (t *Table[K, V]) CatchUp(ctx context.Context, b *Branch, keys []K) error {
	r := t.engine.replica.Load()
	if r == nil {
		return nil
	}
	if t.Strict && (b == nil || !t.rules.ReadsSnapshot) { // a transaction's snapshot has been seen to
		if err := r.link.Sync(ctx); err != nil {
			return t.fail(err)
		}
	}
	r.hurry()
	t.pullMissing(ctx, r, keys)
	return nil
}

// syncBeforeSnapshot lets a strict table's snapshot include all that has committed, whichever table's
// operation takes it.
func (b *Branch) syncBeforeSnapshot(ctx context.Context) error {
	r := b.engine.replica.Load()
	if r == nil {
		return nil
	}
	b.mu.Lock()
	taken := b.hasSnapshot || b.sole
	b.mu.Unlock()
	if taken {
		return nil
	}
	return r.link.Sync(ctx)
}

// pullMissing ignores a failure, which leaves a miss.
func (t *Table[K, V]) pullMissing(ctx context.Context, r *Replica, keys []K) {
	if t.Wire.DecodeValue == nil || t.engine.readVeil() == opaque {
		return
	}
	var wanted []string
	for _, key := range keys {
		if seen, err := t.committed(waiter{}, key, latest()); err != nil || seen.version != nil {
			continue
		}
		if encoded := t.wireKey(key); t.Sharing == change.Pull || r.link.MayHave(t.name, encoded) {
			wanted = append(wanted, encoded)
		}
	}
	if len(wanted) > 0 {
		_, _ = t.pull(ctx, r, wanted)
	}
}

// pullAttempts bounds the tries at a value that keeps changing.
const pullAttempts = 3

// pull offers the table the shared values of encoded keys, and returns how many there are.
func (t *Table[K, V]) pull(ctx context.Context, r *Replica, keys []string) (found int, err error) {
	for attempt := 1; ; attempt++ {
		found, early, err := t.pullOnce(ctx, r, keys)
		if err != nil || !early || attempt == pullAttempts {
			return found, err
		}
		if err := r.link.Sync(ctx); err != nil {
			return found, err
		}
	}
}

// pullOnce passes over a value whose transaction has yet to arrive, since it would be seen beside what
// that replaced under other keys. A loader's answer may be as early, so a table with one need not care.
func (t *Table[K, V]) pullOnce(ctx context.Context, r *Replica, keys []string) (found int, early bool, err error) {
	position := r.link.Position()
	var start ticket
	t.engine.history.begin(&start, endOfTime)
	defer t.engine.history.end(&start, nil)
	values, err := r.link.Pull(ctx, t.name, keys)
	var fills []fill[K, V]
	for i := range values {
		key, d, ok := t.fromShared(&values[i])
		if !ok {
			continue
		}
		if found++; t.Loads || position.Includes(values[i].Writer) {
			fills = append(fills, fill[K, V]{key, load[V]{draft: d, since: start.stamp}})
		}
	}
	t.keep(fills)
	t.era.Load().evict()
	t.Events.Kick()
	return found, found > len(fills), err
}

// Fetch has a table take the values that were pushed under encoded keys. A failure leaves them for a miss
// to find.
func (r *Replica) Fetch(ctx context.Context, cache string, keys []string) {
	if t := tableNamed(r.engine.allTables(), cache); t != nil && !t.describe().dormant {
		t.fetch(ctx, r, keys)
	}
}

func (t *Table[K, V]) fetch(ctx context.Context, r *Replica, keys []string) {
	defer func() {
		if cause := recover(); cause != nil { // of the application's weigher or tags, with no caller to go to
			t.Events.Logger.Error("a pushed value is not kept", "panic", cause)
		}
	}()
	if t.Wire.DecodeValue != nil {
		_, _ = t.pull(ctx, r, keys)
	}
}

func (t *Table[K, V]) toShare(key string, v *version[V]) (change.Shared, error) {
	encoded, err := t.Wire.EncodeValue(v.value)
	return change.Shared{Cache: t.name, Key: key, Sharing: v.sharing, AlwaysAsked: t.Sharing == change.Pull, Entry: change.Entry{
		Schema: t.Schema, Layout: t.Layout, Value: encoded, Tags: v.tags, Priority: int(v.priority),
		AfterWrite: time.Duration(v.afterWrite), AfterAccess: time.Duration(v.afterAccess),
	}}, err
}

func (t *Table[K, V]) fromShared(shared *change.Shared) (key K, d draft[V], ok bool) {
	if shared.Schema != t.Schema || shared.Layout != t.Layout && shared.Layout != 0 {
		return key, d, false
	}
	key, keyErr := t.Wire.DecodeKey([]byte(shared.Key))
	value, valueErr := t.Wire.decode(shared.Value, shared.Layout == 0)
	if err := cmp.Or(keyErr, valueErr); err != nil {
		t.reportUndecodable(err)
		return key, d, false
	}
	const never = time.Duration(math.MaxInt64)
	options := Options{
		ExpireAfterWrite: never, ExpireAfterAccess: cmp.Or(shared.AfterAccess, never),
		Tags: shared.Tags, Priority: shared.Priority, Sharing: change.NotShared,
	}
	if shared.AfterWrite != 0 {
		options.ExpireAfterWrite = cmp.Or(shared.AfterWrite-shared.Age, -1)
	}
	d, err := t.newDraft(key, value, &options, true)
	return key, d, err == nil && d.version != nil
}

// sharedFill returns what a fill has for the other replicas, or nil.
func (t *Table[K, V]) sharedFill(f *fill[K, V]) *change.Shared {
	if f.version == nil || !f.version.sharing.Shares() {
		return nil
	}
	value, err := t.toShare(t.wireKey(f.key), f.version)
	if err != nil {
		return nil // it is no less good here
	}
	return &value
}
