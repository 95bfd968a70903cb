package mvcc

import (
	"errors"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/shelf"
)

// awaitKey waits until recovery is done with a key on disk. An overflow is nothing to recovery.
func (t *Table[K, V]) awaitKey(w waiter, key []byte) error {
	if !t.Durable {
		return nil
	}
	return w.awaitKey(t.engine.area, key)
}

func (r *era[K, V]) openBay(w waiter) (*shelf.Bay, error) {
	if bay := r.bay.Load(); bay != nil {
		return bay, nil
	}
	t := r.table
	if err := t.awaitKey(w, t.shelf.EraKey()); err != nil {
		return nil, err
	}
	bay, err := t.shelf.Current()
	if err != nil {
		return nil, err
	}
	r.bay.CompareAndSwap(nil, bay)
	return r.bay.Load(), nil
}

// openWholeBay is openBay for a caller that needs every key.
func (r *era[K, V]) openWholeBay(w waiter) (*shelf.Bay, error) {
	bay, err := r.openBay(w)
	if err == nil && r.table.Durable {
		lower, upper := bay.Range()
		err = w.awaitRange(r.table.engine.area, lower, upper)
	}
	return bay, err
}

// locate returns where a key is stored, once recovery is done with it.
func (r *era[K, V]) locate(w waiter, key K) (*shelf.Bay, []byte, error) {
	bay, err := r.openBay(w)
	if err != nil {
		return nil, nil, err
	}
	encoded, err := r.table.Codec.EncodeKey(nil, key)
	if err != nil {
		return nil, nil, err
	}
	return bay, encoded, r.table.awaitKey(w, bay.RecordKey(encoded))
}

// faultLocked reads an unread entry from the disk, with the shard's mutex released meanwhile. The caller
// must settle e.
func (r *era[K, V]) faultLocked(w waiter, s *shard[K, V], e *entry[K, V]) error {
	engine := r.table.engine
	for head := e.head.Load(); isUnread(head); head = e.head.Load() {
		lost := engine.lost.Load()
		v, record, err := r.fetchLocked(w, s, e)
		if err != nil {
			return err
		}
		if e.head.Load() != head || engine.lost.Load() != lost {
			continue
		}
		if !r.table.Durable && v.kind == present &&
			(v.loaded && uint64(record.Loaded) < engine.defeated.Load() || uint64(record.Written+record.Loaded) < lost) {
			v = &version[V]{traits: &traits{kind: absent, tags: v.tags, stored: v.stored}} // forgotten while on disk
		}
		if v.touched = s.keyTouchedLocked(e); head != nil {
			v.stamp = head.stamp
		}
		r.replaceLocked(s, e, v)
	}
	return nil
}

func (r *era[K, V]) fetchLocked(w waiter, s *shard[K, V], e *entry[K, V]) (*version[V], shelf.Record, error) {
	c := s.controlLocked(e)
	c.pins++
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		c.pins--
	}()
	bay, key, err := r.locate(w, e.key)
	if err != nil {
		return nil, shelf.Record{}, err
	}
	record, stub, err := bay.Get(key)
	if stub.Bytes == 0 {
		return &version[V]{traits: absentTraits}, record, err
	}
	t := r.table
	v := &version[V]{traits: &traits{
		loaded: record.Loaded != 0, priority: uint8(record.Priority), tags: record.Tags,
		afterAccess: record.AfterAccess, limit: record.Limit, stored: stub,
	}}
	if err == nil {
		v.value, err = t.Codec.decode(record.Value, t.shelf.Unverified())
	}
	if err != nil {
		t.reportUndecodable(err)
		return &version[V]{traits: &traits{kind: absent, tags: record.Tags, stored: stub}}, record, nil
	}
	v.deadline.Store(record.Deadline)
	if t.RefreshAfterWrite > 0 {
		v.refreshAt.Store(record.RefreshAt)
	}
	v.plain = record.Deadline|v.refreshAt.Load() == 0
	v.weight = t.weigh(e.key, v.value, v.tags)
	return v, record, nil
}

func (c *Codec[K, V]) decode(data []byte, unverified bool) (V, error) {
	if unverified && c.DecodeUnverified != nil {
		return c.DecodeUnverified(data)
	}
	return c.DecodeValue(data)
}

func (t *Table[K, V]) reportUndecodable(err error) {
	if t.stats.sum(decodeFailures) == 0 {
		t.Events.Logger.Error("a stored entry does not decode, and counts as missing; Stats.DecodeFailures counts any more", "error", err)
	}
	t.stats.add(decodeFailures, 1)
}

func (t *Table[K, V]) decodeKey(encoded []byte) (key K, ok bool) {
	key, err := t.Codec.DecodeKey(encoded)
	if err != nil {
		t.reportUndecodable(err)
	}
	return key, err == nil
}

// store adds to set what makes the disk follow a change of a locked key from old, which may be nil, to next.
// The value was current at asOf.
func (r *era[K, V]) store(w waiter, set *logstore.WriteSet, key K, old *version[V], next draft[V], asOf Stamp) error {
	bay, encodedKey, err := r.locate(w, key)
	if err != nil {
		return err
	}
	for _, tag := range next.tags() {
		if err := r.table.awaitKey(w, bay.TagKey(tag)); err != nil {
			return err
		}
	}
	was := absentTraits
	if old != nil {
		was = old.traits
	}
	v, oldTags := next.version, w.branch.stillIndexed(was.tags)
	if v == nil || v.memoryOnly {
		bay.Replace(set, encodedKey, was.stored, oldTags, nil)
		return nil
	}
	record := shelf.Record{
		Deadline: v.deadline.Load(), Limit: v.limit, AfterAccess: v.afterAccess, RefreshAt: v.refreshAt.Load(),
		Priority: int64(v.priority), Written: int64(asOf), Tags: v.tags, Value: next.encoded,
	}
	if v.loaded {
		record.Written, record.Loaded = 0, int64(asOf)
	}
	v.stored = bay.Replace(set, encodedKey, was.stored, oldTags, &record)
	return nil
}

// account notes that the disk has gone from old to next. Either may be nil.
func (r *era[K, V]) account(old, next *version[V]) {
	t := r.table
	if t.shelf == nil {
		return
	}
	var grown int64
	if old != nil {
		grown -= old.stored.Bytes
	}
	if next != nil {
		grown += next.stored.Bytes
		if next.stored.Deadline != 0 {
			t.diskUpkeep.by(roundUp(next.stored.Deadline))
		}
	}
	if used := r.diskBytes.Add(grown); t.MaxDiskBytes > 0 && used > t.MaxDiskBytes && grown > 0 {
		t.tendDiskSoon()
	}
}

// untagOnDisk adds the stored keys that have a tag to keys, and the deletion of the tag's rows to set.
func (r *era[K, V]) untagOnDisk(w waiter, tag string, keys map[K]struct{}, set *logstore.WriteSet) error {
	t := r.table
	bay, err := r.openBay(w)
	if err != nil {
		return err
	}
	if prefix := bay.TagKey(tag); t.Durable {
		if err := w.awaitRange(t.engine.area, prefix, logstore.PrefixEnd(prefix)); err != nil {
			return err
		}
		set.Delete(prefix)
	}
	return bay.Tagged(tag, func(encoded []byte) bool {
		if key, ok := t.decodeKey(encoded); ok {
			keys[key] = struct{}{}
		}
		bay.Untag(set, tag, encoded)
		return true
	})
}

// stillIndexed leaves out the tags whose rows untagOnDisk has deleted for b, which may be nil.
func (b *Branch) stillIndexed(tags []string) (left []string) {
	if b == nil || !b.invalidating {
		return tags
	}
	for _, tag := range tags {
		if b.invalidated.find(tag) == nil {
			left = append(left, tag)
		}
	}
	return left
}

// succeedOnDisk gives the fresh era an empty bay, which set makes the one in use.
func (r *era[K, V]) succeedOnDisk(w waiter, fresh *era[K, V], set *logstore.WriteSet) error {
	_, err := r.openWholeBay(w)
	bay, freshErr := r.table.shelf.Fresh()
	if err = errors.Join(err, freshErr); err != nil {
		return err
	}
	bay.Adopt(set)
	fresh.bay.Store(bay)
	fresh.measured.Store(true)
	return nil
}
