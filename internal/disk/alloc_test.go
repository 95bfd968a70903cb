//go:build !race

package disk

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// The race detector makes sync.Pool drop items.
func TestWriteDoesNotAllocate(t *testing.T) {
	db := openAt(t, t.TempDir(), Options{})
	key := []byte("key")
	for _, sync := range []bool{false, true} {
		assert.Zero(t, testing.AllocsPerRun(100, func() {
			if err := db.Write(sync, func(b Batch) { b.Set(key, key) }); err != nil {
				t.Fatal(err)
			}
		}))
	}
}
