package mvcc

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
)

// An intent is a durable table's record of the keys that its writer is about to change outside the transaction.
// The commit deletes it in the same batch as it stores the entries, and a rollback once it has dropped them. So one
// that a later run finds names the keys whose stored values the writer's store may contradict.
//
//	'w' name number → keys
//
// The name and each encoded key are preceded by their lengths.
const kindIntent = 'w'

type intent[K comparable] struct {
	record []byte // its key on disk
	keys   []K
}

func (t *Table[K, V]) intentPrefix() []byte {
	return append(binary.AppendUvarint([]byte{kindIntent}, uint64(len(t.name))), t.name...)
}

// writeIntent forces an intent to disk, and returns its key there.
func (t *Table[K, V]) writeIntent(keys []K) (record []byte, err error) {
	var list, encoded []byte
	for _, key := range keys {
		if encoded, err = t.Codec.EncodeKey(encoded[:0], key); err != nil {
			return nil, err
		}
		list = append(binary.AppendUvarint(list, uint64(len(encoded))), encoded...)
	}
	if len(list) > MaxStoredBytes {
		return nil, fmt.Errorf("%w: the keys of one call of the writer have more than %d bytes; split it", ErrLimit, MaxStoredBytes)
	}
	number, err := t.engine.Log.NextSeq()
	if err != nil {
		return nil, err
	}
	var set logstore.WriteSet
	record = binary.BigEndian.AppendUint64(t.intentPrefix(), number)
	set.Set(record, list)
	return record, t.engine.writeArea(set, true)
}

// deleteIntents passes over a nil record.
func (t *Table[K, V]) deleteIntents(sync bool, records ...[]byte) error {
	var set logstore.WriteSet
	for _, record := range records {
		if record != nil {
			set.Delete(record)
		}
	}
	if len(set) == 0 {
		return nil
	}
	return t.engine.writeArea(set, sync)
}

func (e *Engine) writeArea(set logstore.WriteSet, sync bool) error {
	if err := e.enter(); err != nil {
		return err
	}
	defer e.leave()
	return e.area.Write(set, sync)
}

// readIntents makes the keys of an earlier run's intents suspect. It comes before the table's first use.
func (t *Table[K, V]) readIntents() (err error) {
	if !t.Durable {
		return nil
	}
	var found []intent[K]
	prefix := t.intentPrefix()
	scanErr := t.engine.area.Scan(prefix, logstore.PrefixEnd(prefix), func(record, list []byte) bool {
		var keys []K
		for len(list) > 0 {
			length, n := binary.Uvarint(list)
			if n <= 0 || length > uint64(len(list)-n) {
				err = fmt.Errorf("%w: the list of keys that the cache's writer was changing", logstore.ErrDamaged)
				return false
			}
			// A key of another type went with its entries.
			if key, err := t.Codec.DecodeKey(slices.Clone(list[n:][:length])); err == nil {
				keys = append(keys, key)
			}
			list = list[n:][length:]
		}
		found = append(found, intent[K]{slices.Clone(record), keys})
		return true
	})
	if err = cmp.Or(scanErr, err); err != nil {
		return err
	}
	for _, i := range found {
		t.suspects.add(&writerCall[K]{keys: i.keys, returned: true}, true, i.record)
	}
	return nil
}
