package feed

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestFetchIsBoundedInKeysAndBytes(t *testing.T) {
	small, large := pushed{"small", "k", 1}, pushed{"large", "k", pageBytes / 2}
	lengths := map[string][]int{}
	for _, f := range planFetches(append(slices.Repeat([]pushed{small, large}, 5), slices.Repeat([]pushed{small}, fetchKeys)...)) {
		lengths[f.cache] = append(lengths[f.cache], len(f.keys))
	}
	assert.Equal(t, map[string][]int{"small": {fetchKeys, 5}, "large": {2, 2, 1}}, lengths)
}
