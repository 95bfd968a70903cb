package tuplestore

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/xacache/xacache/internal/codec"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
)

// formatVersion covers the records here, and the way in which terms are made.
const formatVersion = 1

var formatKey = []byte{'v'}

// Every other key is one of these bytes and an id.
const (
	kindEntry        = 'e' // only transactions write it, and only they and expiry delete it
	kindAmendment    = 'a' // what has changed about an entry since; apart, so that it cannot bring one back
	kindRegistration = 'r'
)

type entryRecord struct {
	Type    string
	Expires int64
	Terms   []tuple.Term
	Data    []byte
}

type amendmentRecord struct {
	Expires   int64
	Rollbacks int
}

type registrationRecord struct {
	Name     string
	Expires  int64
	Patterns []tuple.Pattern
	Trigger  tuple.Trigger
	Handback string
	FirstSeq uint64
}

var (
	entryCodec        = recordCodec[entryRecord]()
	amendmentCodec    = recordCodec[amendmentRecord]()
	registrationCodec = recordCodec[registrationRecord]()
)

func recordCodec[T any]() *codec.Codec[T] {
	c, err := codec.For[T]()
	if err != nil {
		panic(err) // the records are plain data
	}
	return c
}

func encode[T any](c *codec.Codec[T], record T, size int) []byte {
	data, _ := c.Append(make([]byte, 0, size), record) // plain data always encodes
	return data
}

func key(kind byte, id uint64) []byte { return binary.BigEndian.AppendUint64([]byte{kind}, id) }

func encodeEntry(e tuple.Entry) []byte {
	size := 64 + len(e.Type) + (len(tuple.Term{})+1)*len(e.Terms) + len(e.Data)
	return encode(entryCodec, entryRecord{e.Type, e.Expires, e.Terms, e.Data}, size)
}

// decodeEntry turns a damaged record into an entry of no type, which is reported as unusable with its bytes.
func decodeEntry(id uint64, data []byte) tuple.Entry {
	record, err := entryCodec.Decode(data)
	if err != nil {
		record.Data = bytes.Clone(data)
	}
	return tuple.Entry{Lease: tuple.Lease{ID: id, Expires: record.Expires}, Type: record.Type, Terms: record.Terms, Data: record.Data}
}

func (s *Store) amendLocked(e *entry, set *logstore.WriteSet) {
	if s.Area != nil {
		e.amended = true
		set.Set(key(kindAmendment, e.ID), encode(amendmentCodec, amendmentRecord{e.Expires, e.rollbacks}, 0))
	}
}

func (r *registration) saveLocked(set *logstore.WriteSet) {
	if r.Name != "" {
		record := registrationRecord{r.Name, r.Expires, r.Patterns, r.Trigger, r.Handback, r.firstSeq}
		set.Set(key(kindRegistration, r.ID), encode(registrationCodec, record, 0))
	}
}

// writeLocked writes without a sync. The mutex orders the writes to each key.
func (s *Store) writeLocked(set logstore.WriteSet) error {
	if len(set) == 0 || s.Area == nil || s.closed {
		return nil
	}
	return s.Area.Write(set, false)
}

// synced makes the writes of a call that has succeeded durable.
func (s *Store) synced(err error) error {
	if err != nil || s.Area == nil {
		return err
	}
	if err := s.Area.Write(nil, true); err != nil {
		return participant.UnknownBecause(err)
	}
	return nil
}

// scan visits the records of one kind, in order of id. The data is valid only during visit.
func (s *Store) scan(kind byte, visit func(id uint64, data []byte)) error {
	return s.Area.Scan([]byte{kind}, []byte{kind + 1}, func(key, data []byte) bool {
		if len(key) == 1+8 {
			visit(binary.BigEndian.Uint64(key[1:]), data)
		}
		return true
	})
}

func claim(log *logstore.Store, name string) (*logstore.Area, error) {
	area, err := log.Claim(name, logstore.AreaOptions{})
	if err != nil {
		return nil, err
	}
	version, found, err := area.Get(formatKey)
	switch {
	case err != nil:
	case !found:
		var set logstore.WriteSet
		set.Set(formatKey, []byte{formatVersion})
		err = area.Write(set, false)
	case !bytes.Equal(version, []byte{formatVersion}):
		err = fmt.Errorf("its entries are in format %d, and this release reads format %d; use the release that wrote them", version, formatVersion)
	}
	if err != nil {
		area.Release()
		return nil, err
	}
	return area, nil
}
