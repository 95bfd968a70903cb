package logstore

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/xacache/xacache/internal/disk"
)

// WriteSet is an ordered list of changes to one area, as bytes. Recovery can apply it without knowing
// what they mean. The zero value is empty, and the methods copy their arguments.
type WriteSet []byte

// Each change is one of these bytes and two fields, each preceded by its length.
const (
	opSet         = 1 // key, value
	opSetCached   = 2 // key, value
	opDelete      = 3 // key, nothing
	opDeleteRange = 4 // lower, upper
)

// firstSetBytes is room for a few small changes.
const firstSetBytes = 192

// Set stores value under key.
func (w *WriteSet) Set(key, value []byte) { w.add(opSet, key, value) }

// SetCached is Set for a copy of what a database holds. If the database may not have followed the
// decision to commit, the key is deleted instead.
func (w *WriteSet) SetCached(key, value []byte) { w.add(opSetCached, key, value) }

// Delete removes key.
func (w *WriteSet) Delete(key []byte) { w.add(opDelete, key, nil) }

// DeleteRange removes the keys in [lower, upper). An empty upper is the end of the area.
func (w *WriteSet) DeleteRange(lower, upper []byte) { w.add(opDeleteRange, lower, upper) }

func (w *WriteSet) add(op byte, first, second []byte) {
	data := *w
	if data == nil {
		data = make([]byte, 0, firstSetBytes)
	}
	data = append(data, op)
	data = append(binary.AppendUvarint(data, uint64(len(first))), first...)
	*w = append(binary.AppendUvarint(data, uint64(len(second))), second...)
}

type change struct {
	op            byte
	first, second []byte
}

// changes ends with a change whose op is zero if the bytes are damaged.
func (w WriteSet) changes() iter.Seq[change] {
	return func(yield func(change) bool) {
		for rest := []byte(w); len(rest) > 0; {
			c := change{op: rest[0]}
			var firstOK, secondOK bool
			c.first, rest, firstOK = cutField(rest[1:])
			c.second, rest, secondOK = cutField(rest)
			if !firstOK || !secondOK || c.op > opDeleteRange {
				c.op = 0
			}
			if !yield(c) || c.op == 0 {
				return
			}
		}
	}
}

func cutField(data []byte) (field, rest []byte, ok bool) {
	length, n := binary.Uvarint(data)
	if n <= 0 || length > uint64(len(data)-n) {
		return nil, nil, false
	}
	return data[n:][:length], data[n:][length:], true
}

func (w WriteSet) validate() error {
	for c := range w.changes() {
		if c.op == 0 {
			return fmt.Errorf("%w: a write set does not parse", ErrDamaged)
		}
	}
	return nil
}

// apply adds the changes to a batch. With doubtful, cached values are deleted rather than stored.
func (w WriteSet) apply(b disk.Batch, area string, doubtful bool) {
	prefix := namedPrefix(kindEntry, area)
	for c := range w.changes() {
		key := append(prefix, c.first...) //nolint:gocritic // Reuses the room after the prefix; the batch copies.
		switch {
		case c.op == opSet, c.op == opSetCached && !doubtful:
			b.Set(key, c.second)
		case c.op == opDeleteRange:
			b.DeleteRange(key, upperBound(prefix, c.second))
		default:
			b.Delete(key)
		}
	}
}

func upperBound(prefix, upper []byte) []byte {
	if len(upper) == 0 {
		return PrefixEnd(prefix)
	}
	return append(slices.Clip(prefix), upper...)
}
