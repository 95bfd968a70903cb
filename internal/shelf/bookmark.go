package shelf

import "github.com/xacache/xacache/internal/logstore"

var bookmarkKey = []byte{kindBookmark}

// Bookmark returns how far the area's entries have followed a cluster's changes, or nil.
func Bookmark(area *logstore.Area) ([]byte, error) {
	data, _, err := area.Get(bookmarkKey)
	return data, err
}

// SetBookmark stores that, without a sync.
func SetBookmark(area *logstore.Area, data []byte) error {
	var set logstore.WriteSet
	set.Set(bookmarkKey, data)
	return area.Write(set, false)
}
