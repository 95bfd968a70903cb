package goroutine_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/goroutine"
)

func currentAtDepth(depth int) (self, creator goroutine.ID) {
	if depth == 0 {
		return goroutine.Current()
	}
	return currentAtDepth(depth - 1)
}

// This fails if a release of Go changes the format of a stack trace.
func TestCurrentNamesTheCallerAndItsCreator(t *testing.T) {
	parent, _ := goroutine.Current()
	require.NotZero(t, parent)
	for _, depth := range []int{0, 90, 1000} {
		again, _ := currentAtDepth(depth)
		assert.Equal(t, parent, again)

		var child sync.WaitGroup
		child.Go(func() {
			self, creator := currentAtDepth(depth)
			assert.NotContains(t, []goroutine.ID{0, parent}, self)
			assert.Equal(t, parent, creator)
		})
		child.Wait()
	}
}
