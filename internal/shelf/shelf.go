// Package shelf lays a cache's entries out in its manager's area of the log. It works on bytes.
//
//	'b'                                           → how far the entries have followed a cluster
//	'c' name                                      → generation, schema
//	'l' name                                      → generation, layout, whether entries may predate the layout
//	'k' name generation                           → the era in use, if not zero
//	'w' name number                               → keys that a Writer may have changed (see package mvcc)
//	'e' name generation era 'r' key               → record
//	'e' name generation era 't' tag key           → nothing
//	'e' name generation era 'x' deadline key      → nothing
//
// A name or tag is preceded by its length. A new generation starts when the stored entries no longer suit
// the cache, and a new era when a transaction clears it. Both numbers only grow, so all that is obsolete
// lies below the bay in use, where recovery may go on applying old write sets without doing harm.
//
// No write set touches a 'c' or 'l' key, so those may be used while the area is blocked.
package shelf

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
)

const (
	kindBookmark = 'b'
	kindCatalog  = 'c'
	kindEntries  = 'e'
	kindEra      = 'k'
	kindLayout   = 'l'
)

// Shelf is one generation of one cache's entries.
type Shelf struct {
	area       *logstore.Area
	name       string
	generation uint64
	schema     string
	layout     layoutRecord
}

// List returns the shelves of the area's durable caches.
func List(area *logstore.Area) (shelves []*Shelf, err error) {
	scanErr := area.Scan([]byte{kindCatalog}, []byte{kindCatalog + 1}, func(key, value []byte) bool {
		if len(value) < 8 {
			err = fmt.Errorf("%w: the catalog entry of cache %q", logstore.ErrDamaged, key[1:])
			return false
		}
		shelves = append(shelves, &Shelf{area: area, name: string(key[1:]), generation: binary.BigEndian.Uint64(value), schema: string(value[8:])})
		return true
	})
	if scanErr != nil {
		return nil, scanErr
	}
	return shelves, err
}

// New returns an empty shelf, which a restart forgets unless it is registered.
func New(area *logstore.Area, name, schema string, layout uint64) (*Shelf, error) {
	generation, err := area.Store().NextSeq()
	return &Shelf{area, name, generation, schema, layoutRecord{fields: layout}}, err
}

// Name returns the name of the shelf's cache.
func (s *Shelf) Name() string { return s.name }

// Schema returns the text by which the cache knows whether it can read the entries.
func (s *Shelf) Schema() string { return s.schema }

// Register durably makes this the shelf that List returns for its name.
func (s *Shelf) Register() error {
	var set logstore.WriteSet
	set.Set(catalogKey(s.name), append(binary.BigEndian.AppendUint64(nil, s.generation), s.schema...))
	if s.layout.fields != 0 {
		set.Set(layoutKey(s.name), s.layout.encode(s.generation))
	}
	return s.area.Write(set, true)
}

// Restore registers the shelf again, with the bay in use, after the area was emptied.
func (s *Shelf) Restore(bay *Bay) error {
	_, cleared, err := s.area.Get(s.EraKey())
	if err == nil && !cleared && bay != nil {
		var set logstore.WriteSet
		bay.Adopt(&set)
		err = s.area.Write(set, false)
	}
	if err != nil {
		return err
	}
	return s.Register()
}

// Discard durably deletes all that is stored under a cache's name.
func Discard(area *logstore.Area, name string) error {
	var set logstore.WriteSet
	if _, found, err := area.Get(catalogKey(name)); err != nil {
		return err
	} else if found {
		set.Delete(catalogKey(name))
		set.Delete(layoutKey(name))
	}
	for _, kind := range []byte{kindEntries, kindEra} {
		prefix := appendText([]byte{kind}, name)
		if err := deleteIfAny(area, &set, prefix, logstore.PrefixEnd(prefix)); err != nil {
			return err
		}
	}
	if len(set) == 0 {
		return nil
	}
	return area.Write(set, true)
}

// EraKey returns the key that must not be blocked when Current is called.
func (s *Shelf) EraKey() []byte { return s.prefix(kindEra) }

// Current returns the bay in use.
func (s *Shelf) Current() (*Bay, error) {
	value, found, err := s.area.Get(s.EraKey())
	switch {
	case err != nil:
		return nil, err
	case !found:
		return s.bay(0), nil
	case len(value) != 8:
		return nil, fmt.Errorf("%w: the era of cache %q", logstore.ErrDamaged, s.name)
	}
	return s.bay(binary.BigEndian.Uint64(value)), nil
}

// Fresh returns an empty bay, which is in use once it has been adopted.
func (s *Shelf) Fresh() (*Bay, error) {
	era, err := s.area.Store().NextSeq()
	return s.bay(era), err
}

// Purge deletes the generations and eras before the bay's.
func (s *Shelf) Purge(oldest *Bay) error {
	var set logstore.WriteSet
	err := deleteIfAny(s.area, &set, appendText([]byte{kindEntries}, s.name), oldest.prefix)
	if err == nil {
		err = deleteIfAny(s.area, &set, appendText([]byte{kindEra}, s.name), s.EraKey())
	}
	if err != nil || len(set) == 0 {
		return err
	}
	return s.area.Write(set, false)
}

func (s *Shelf) bay(era uint64) *Bay {
	return &Bay{shelf: s, era: era, prefix: slices.Clip(binary.BigEndian.AppendUint64(s.prefix(kindEntries), era))}
}

func (s *Shelf) prefix(kind byte) []byte {
	return binary.BigEndian.AppendUint64(appendText([]byte{kind}, s.name), s.generation)
}

func catalogKey(name string) []byte { return append([]byte{kindCatalog}, name...) }

func appendText(dst []byte, text string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(text))), text...)
}

// deleteIfAny looks first, because a range deletion slows reads until it is compacted away.
func deleteIfAny(area *logstore.Area, set *logstore.WriteSet, lower, upper []byte) error {
	return area.Scan(lower, upper, func(_, _ []byte) bool {
		set.DeleteRange(lower, upper)
		return false
	})
}
