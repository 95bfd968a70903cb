package shelf

import (
	"encoding/binary"
	"fmt"

	"github.com/xacache/xacache/internal/logstore"
)

// layoutRecord identifies the fields of a cache's values that its schema cannot see. It is stored apart from
// the schema, so that a release that knows only schemas finds its own unchanged.
type layoutRecord struct {
	fields uint64
	// unverified says that the generation began under such a release, for a type with unknown fields.
	unverified bool
}

const layoutRecordBytes = 8 + 8 + 1

func layoutKey(name string) []byte { return append([]byte{kindLayout}, name...) }

func (r layoutRecord) encode(generation uint64) []byte {
	data := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, generation), r.fields)
	if r.unverified {
		return append(data, 1)
	}
	return append(data, 0)
}

// WithLayout returns a listed shelf for a cache with that layout, or nil if its entries were written for another.
// If the shelf has no layout yet, it durably takes this one.
func (s *Shelf) WithLayout(layout uint64) (*Shelf, error) {
	data, found, err := s.area.Get(layoutKey(s.name))
	if err != nil {
		return nil, err
	}
	if found && len(data) != layoutRecordBytes {
		return nil, fmt.Errorf("%w: the layout of cache %q", logstore.ErrDamaged, s.name)
	}
	opened := *s
	switch {
	case found && binary.BigEndian.Uint64(data) == s.generation:
		if opened.layout = (layoutRecord{binary.BigEndian.Uint64(data[8:]), data[16] != 0}); opened.layout.fields != layout {
			return nil, nil
		}
	case layout != 0:
		opened.layout = layoutRecord{layout, true}
		if err := opened.Register(); err != nil {
			return nil, err
		}
	}
	return &opened, nil
}

// Unverified reports whether some entries may have been written for a type with another layout.
func (s *Shelf) Unverified() bool { return s.layout.unverified }
