package mvcc

import (
	"slices"

	"github.com/xacache/xacache/internal/change"
)

// maxRecent is how many changes a replica remembers for its oldest transaction. Past it that one's puts
// count as overtaken.
const maxRecent = 100_000

// receipts are what has arrived since the oldest live transaction began. They never change.
type receipts struct {
	list      []receipt // oldest first
	size      int
	forgotten Stamp // of the last that was dropped
}

// receipt is what arrived at one moment.
type receipt struct {
	stamp Stamp
	items change.Set
}

// with returns the receipts and one more, less those that came before oldest or do not fit.
func (r *receipts) with(arrived receipt, oldest Stamp) *receipts {
	next := &receipts{append(r.list, arrived), r.size + len(arrived.items), r.forgotten}
	for len(next.list) > 0 && (next.list[0].stamp <= oldest || next.size > maxRecent) {
		first := next.list[0]
		next.list, next.size, next.forgotten = next.list[1:], next.size-len(first.items), first.stamp
	}
	return next
}

// mayCover reports whether a change to an entry may have arrived after since.
func (r *receipts) mayCover(cache, key string, tags []string, since Stamp) bool {
	for _, arrived := range slices.Backward(r.list) {
		if arrived.stamp <= since {
			return false
		}
		if arrived.items.Covers(cache, key, tags) {
			return true
		}
	}
	return r.forgotten > since
}
