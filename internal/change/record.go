// Package change is what replicas tell each other about their caches. It works on bytes, and does no I/O.
package change

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"iter"

	"github.com/fxamacker/cbor/v2"
)

// The first byte of stored data says what follows.
const (
	formatTag = 0 // one tag, as the SQL function writes it
	formatV1  = 1 // CBOR, and a checksum of all before it
)

// ErrUnreadable marks data that is damaged, or comes from a newer release.
var ErrUnreadable = errors.New("it is damaged, or a newer xacache wrote it")

// Record is what one transaction changed in one cache manager.
type Record struct {
	Tags   []string `cbor:"1,keyasint,omitempty"`
	Caches []Cache  `cbor:"2,keyasint,omitempty"`
}

// Cache is a record's part in one cache. Its keys are encoded, and listed by what became of them on the
// writer's replica.
type Cache struct {
	Name    string   `cbor:"1,keyasint"`
	Cleared bool     `cbor:"2,keyasint,omitempty"`
	Created []string `cbor:"3,keyasint,omitempty"`
	Updated []string `cbor:"4,keyasint,omitempty"`
	Removed []string `cbor:"5,keyasint,omitempty"`
}

// Keys returns the three lists of keys.
func (c *Cache) Keys() [3][]string { return [...][]string{c.Created, c.Updated, c.Removed} }

// Items yields what the record changes.
func (r Record) Items() iter.Seq[Item] {
	return func(yield func(Item) bool) {
		for _, tag := range r.Tags {
			if !yield(Item{Kind: Tag, Name: tag}) {
				return
			}
		}
		for i := range r.Caches {
			if !r.Caches[i].items(yield) {
				return
			}
		}
	}
}

func (c *Cache) items(yield func(Item) bool) bool {
	if c.Cleared {
		return yield(Item{Kind: WholeCache, Cache: c.Name})
	}
	for _, keys := range c.Keys() {
		for _, key := range keys {
			if !yield(Item{Key, c.Name, key}) {
				return false
			}
		}
	}
	return true
}

// Encode returns the record's stored form.
func (r Record) Encode() []byte { return encode(r) }

// DecodeRecord is the inverse of Encode. It also reads what the SQL function writes.
func DecodeRecord(data []byte) (Record, error) {
	if len(data) > 0 && data[0] == formatTag {
		return Record{Tags: []string{string(data[1:])}}, nil
	}
	return decode[Record](data)
}

var (
	checksumTable = crc32.MakeTable(crc32.Castagnoli)
	// Names, tags and keys need not be UTF-8, so all strings are stored as bytes. The options are valid.
	encoder, _ = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoder, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed, MaxArrayElements: 1 << 30}.DecMode()
)

func encode[T Record | Entry](item T) []byte {
	body, _ := encoder.Marshal(item) // cannot fail for these types
	data := append(append(make([]byte, 0, 1+len(body)+crc32.Size), formatV1), body...)
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, checksumTable))
}

func decode[T Record | Entry](data []byte) (item T, err error) {
	end := len(data) - crc32.Size
	if end < 1 || data[0] != formatV1 || crc32.Checksum(data[:end], checksumTable) != binary.BigEndian.Uint32(data[end:]) {
		return item, ErrUnreadable
	}
	if err := decoder.Unmarshal(data[1:end], &item); err != nil {
		return item, fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return item, nil
}
