package shelf

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
)

const (
	rowRecord   = 'r'
	rowTag      = 't'
	rowDeadline = 'x'
)

// Bay is one era of a shelf: records, indexed by tag and by deadline.
//
// A row of an index may outlive its record, because a doubtful commit deletes the record alone.
type Bay struct {
	shelf  *Shelf
	era    uint64
	prefix []byte
}

// Stub is what must be known of a record to replace it. Its zero value stands for no record.
type Stub struct {
	Bytes    int64 // of key and record
	Deadline int64
}

// Row is a key that a scan found, with what the scanned index tells of its record.
type Row struct {
	Key []byte
	Stub
}

// Adopt makes b the bay in use, if set commits.
func (b *Bay) Adopt(set *logstore.WriteSet) {
	set.Set(b.shelf.EraKey(), binary.BigEndian.AppendUint64(nil, b.era))
}

// Range returns the bounds of all the bay's keys.
func (b *Bay) Range() (lower, upper []byte) { return b.prefix, logstore.PrefixEnd(b.prefix) }

// RecordKey returns where the record of key is stored.
func (b *Bay) RecordKey(key []byte) []byte { return b.appendRecordKey(make([]byte, 0, 64), key) }

func (b *Bay) appendRecordKey(dst, key []byte) []byte {
	return append(append(append(dst, b.prefix...), rowRecord), key...)
}

// TagKey returns the prefix of a tag's rows. Nothing is stored under the prefix itself, but an invalidation
// deletes it, so that the tag is blocked if the invalidation is in doubt after a restart.
func (b *Bay) TagKey(tag string) []byte { return appendText(b.rows(rowTag), tag) }

func (b *Bay) rows(kind byte) []byte { return append(append(make([]byte, 0, 64), b.prefix...), kind) }

func (b *Bay) deadlineKey(deadline int64, key []byte) []byte {
	return append(binary.BigEndian.AppendUint64(b.rows(rowDeadline), uint64(deadline)), key...)
}

// Get returns the record of key, or a zero stub. If the record does not parse, the error matches
// logstore.ErrDamaged and the stub is not zero.
func (b *Bay) Get(key []byte) (Record, Stub, error) {
	data, found, err := b.shelf.area.Get(b.RecordKey(key))
	if err != nil || !found {
		return Record{}, Stub{}, err
	}
	record, err := parseRecord(data)
	return record, Stub{Bytes: int64(len(key) + len(data)), Deadline: record.Deadline}, err
}

// Replace adds to set the replacement of a record that has the given stub and tags. A nil record deletes.
func (b *Bay) Replace(set *logstore.WriteSet, key []byte, old Stub, oldTags []string, record *Record) Stub {
	if old.Bytes > 0 {
		for _, tag := range oldTags {
			b.Untag(set, tag, key)
		}
		if old.Deadline != 0 {
			b.Unschedule(set, Row{key, old})
		}
	}
	if record == nil {
		// Also if there is none: an unsynced deletion may yet be lost.
		set.Delete(b.RecordKey(key))
		return Stub{}
	}
	data := record.appendTo(make([]byte, 0, 128))
	set.SetCached(b.appendRecordKey(make([]byte, 0, 128), key), data)
	for _, tag := range record.Tags {
		set.Set(append(b.TagKey(tag), key...), nil)
	}
	if record.Deadline != 0 {
		set.Set(b.deadlineKey(record.Deadline, key), nil)
	}
	return Stub{Bytes: int64(len(key) + len(data)), Deadline: record.Deadline}
}

// Untag adds the deletion of a row of the tag index to set.
func (b *Bay) Untag(set *logstore.WriteSet, tag string, key []byte) {
	set.Delete(append(b.TagKey(tag), key...))
}

// Unschedule adds the deletion of a row of the deadline index to set.
func (b *Bay) Unschedule(set *logstore.WriteSet, row Row) {
	set.Delete(b.deadlineKey(row.Deadline, row.Key))
}

// Records visits the records whose keys are at least from, with their sizes, until visit returns false.
func (b *Bay) Records(from []byte, visit func(Row) bool) error {
	return b.scan(b.rows(rowRecord), from, func(key []byte, size int) bool {
		return visit(Row{key, Stub{Bytes: int64(len(key) + size)}})
	})
}

// Tagged visits the keys that have a tag.
func (b *Bay) Tagged(tag string, visit func(key []byte) bool) error {
	return b.scan(b.TagKey(tag), nil, func(key []byte, _ int) bool { return visit(key) })
}

// Deadlines visits the keys that expire, soonest first, starting at the row from.
func (b *Bay) Deadlines(from Row, visit func(Row) bool) error {
	prefix := b.rows(rowDeadline)
	return b.scan(prefix, b.deadlineKey(from.Deadline, from.Key)[len(prefix):], func(rest []byte, _ int) bool {
		return len(rest) < 8 || visit(Row{rest[8:], Stub{Deadline: int64(binary.BigEndian.Uint64(rest))}})
	})
}

// scan passes visit a copy of each key, without the prefix.
func (b *Bay) scan(prefix, from []byte, visit func(key []byte, size int) bool) error {
	return b.shelf.area.Scan(slices.Concat(prefix, from), logstore.PrefixEnd(prefix), func(key, value []byte) bool {
		return visit(bytes.Clone(key[len(prefix):]), len(value))
	})
}
