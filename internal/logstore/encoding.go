package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/xacache/xacache/xa"
)

// ErrDamaged marks stored bytes that do not decode.
var ErrDamaged = errors.New("stored data is damaged")

// The first byte of a key says what it holds. A name is preceded by its length.
const (
	kindArea      = 'a' // name → areaRecord
	kindDecision  = 'd' // transaction id → Decision
	kindEntry     = 'e' // area name, the resource's own key → the resource's own value
	kindHeuristic = 'h' // transaction id → Heuristic
	kindMark      = 'k' // database name, sequence number → nothing
	kindMeta      = 'm'
	kindPrepared  = 'p' // area name, xid → WriteSet
	kindDatabase  = 'r' // name → DatabaseState
	kindReceipt   = 't' // database name → Receipt
	kindVerdict   = 'v' // transaction id → Verdict
)

var (
	formatKey = plainKey(kindMeta, "format")
	headerKey = plainKey(kindMeta, "header")
)

func plainKey(kind byte, name string) []byte { return append([]byte{kind}, name...) }

func namedPrefix(kind byte, name string) []byte {
	return append(append(make([]byte, 0, 128), kind, byte(len(name))), name...)
}

func preparedKey(area string, xid xa.Xid) []byte {
	return append(namedPrefix(kindPrepared, area), xid.String()...)
}

func markKey(database string, seq uint64) []byte {
	return binary.BigEndian.AppendUint64(namedPrefix(kindMark, database), seq)
}

// PrefixEnd returns the least key above every key with the prefix, or nil if there is none.
func PrefixEnd(prefix []byte) []byte {
	for i, b := range slices.Backward(prefix) {
		if b != 0xff {
			return append(prefix[:i:i], b+1)
		}
	}
	return nil
}

var (
	checksumTable = crc32.MakeTable(crc32.Castagnoli)
	// Names and causes are the user's text, and need not be UTF-8. The options are valid.
	decoder, _ = cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid}.DecMode()
)

type record interface {
	header | areaRecord | Decision | Heuristic | DatabaseState | Receipt | Standing | Verdict
}

// encode returns the format version, the record in CBOR, and a checksum of both.
func encode[R record](r R) []byte {
	body, _ := cbor.Marshal(r) // cannot fail for these types
	data := append(append(make([]byte, 0, 1+len(body)+crc32.Size), FormatVersion), body...)
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, checksumTable))
}

func decode[R record](data []byte) (r R, err error) {
	end := len(data) - crc32.Size
	if end < 1 || crc32.Checksum(data[:end], checksumTable) != binary.BigEndian.Uint32(data[end:]) {
		return r, fmt.Errorf("%w: a %T fails its checksum", ErrDamaged, r)
	}
	if err := checkVersion(data[:1]); err != nil {
		return r, err
	}
	if err := decoder.Unmarshal(data[1:end], &r); err != nil {
		return r, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return r, nil
}

func checkVersion(version []byte) error {
	switch {
	case len(version) != 1 || version[0] == 0:
		return fmt.Errorf("%w: %x is not a format version", ErrDamaged, version)
	case version[0] > FormatVersion:
		return fmt.Errorf("it has format version %d, and this release reads up to version %d; use a newer xacache",
			version[0], FormatVersion)
	}
	return nil
}

func get[R record](s *Store, key []byte) (r R, found bool, err error) {
	data, found, err := s.db.Get(key)
	if err == nil && found {
		r, err = decode[R](data)
	}
	return r, found, err
}

// scan visits what is stored under a prefix, until visit fails. Keys come without the prefix.
func (s *Store) scan(prefix []byte, visit func(key, value []byte) error) (err error) {
	scanErr := s.db.Scan(prefix, PrefixEnd(prefix), func(key, value []byte) bool {
		err = visit(key[len(prefix):], value)
		return err == nil
	})
	return errors.Join(err, scanErr)
}

// all returns the records of one kind, by the rest of their keys.
func all[R record](s *Store, kind byte) (map[string]R, error) {
	records := map[string]R{}
	return records, s.scan([]byte{kind}, func(key, value []byte) (err error) {
		if records[string(key)], err = decode[R](value); err != nil {
			return fmt.Errorf("record %q: %w", key, err)
		}
		return nil
	})
}
