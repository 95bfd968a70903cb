package feed

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"

	"github.com/xacache/xacache/internal/change"
)

// mark returns the number by which the database knows an item. Two items with one mark merely outdate each
// other's values, and share a lock. A tag's is the same in every manager, and the SQL function makes it too.
func (f *Feed) mark(item change.Item) int64 {
	text := append(make([]byte, 0, 128), "ctk"[item.Kind])
	if item.Kind != change.Tag {
		text = append(binary.AppendUvarint(text, uint64(len(f.manager))), f.manager...)
		text = append(binary.AppendUvarint(text, uint64(len(item.Cache))), item.Cache...)
	}
	sum := sha256.Sum256(append(text, item.Name...))
	return int64(binary.BigEndian.Uint64(sum[:]))
}

func (f *Feed) keyMark(cache, key string) int64 {
	return f.mark(change.Item{Kind: change.Key, Cache: cache, Name: key})
}

func (f *Feed) cacheMark(cache string) int64 {
	return f.mark(change.Item{Kind: change.WholeCache, Cache: cache})
}

// arrayOf returns the text of a PostgreSQL array.
func arrayOf(marks []int64) string {
	text := append(make([]byte, 0, 2+21*len(marks)), '{')
	for i, mark := range marks {
		if i > 0 {
			text = append(text, ',')
		}
		text = strconv.AppendInt(text, mark, 10)
	}
	return string(append(text, '}'))
}
