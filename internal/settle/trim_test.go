package settle

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestTrimBatchNeverLowersTheWatermarkAndAccountsForEveryRecordBelowIt(t *testing.T) {
	var doomed []uint64
	for seq := range uint64(trimBatch + 3) {
		doomed = append(doomed, 2*seq+2)
	}
	last, parked := doomed[trimBatch-1], []uint64{1, 2*trimBatch + 1, 9999}

	assert.Equal(t, trimStep{last, doomed[:trimBatch], parked[:1]}, nextTrimBatch(doomed, parked, 0, 10_000))
	assert.Equal(t, trimStep{last + 3, doomed[:trimBatch], slices.Concat(parked[:2], []uint64{last + 2})}, nextTrimBatch(doomed, parked, last+3, 10_000))
	assert.Equal(t, trimStep{10_000, doomed[trimBatch:], parked}, nextTrimBatch(doomed[trimBatch:], parked, last, 10_000))
}
