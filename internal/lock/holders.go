package lock

import (
	"math/bits"
	"slices"
)

// holderScan is how many holders are searched faster without an index.
const holderScan = 64

type hold struct {
	owner *Owner
	mode  Mode
}

func (h hold) blocks(want hold) bool { return h.owner != want.owner && h.mode.excludes(want.mode) }

// holders are those of one lock. A whole may have thousands, and one more must not cost a search of them all.
type holders struct {
	list   []hold
	index  map[*Owner]int // once there are many
	counts [4]int32       // of the holders in each single mode
}

func (h *holders) find(owner *Owner) int {
	if h.index == nil {
		return slices.IndexFunc(h.list, func(held hold) bool { return held.owner == owner })
	}
	if i, ok := h.index[owner]; ok {
		return i
	}
	return -1
}

func (h *holders) has(owner *Owner) bool { return h.find(owner) >= 0 }

func (h *holders) block(want hold) bool {
	for bit, count := range h.counts {
		mode := Mode(1) << bit
		if count == 0 || !mode.excludes(want.mode) {
			continue
		}
		if count > 1 {
			return true
		}
		if i := h.find(want.owner); i < 0 || h.list[i].mode&mode == 0 {
			return true
		}
	}
	return false
}

func (h *holders) count(modes Mode, change int32) {
	for ; modes != 0; modes &= modes - 1 {
		h.counts[bits.TrailingZeros8(uint8(modes))] += change
	}
}

func (h *holders) add(want hold) {
	if i := h.find(want.owner); i >= 0 {
		h.count(want.mode&^h.list[i].mode, 1)
		h.list[i].mode |= want.mode
		return
	}
	h.count(want.mode, 1)
	h.list = append(h.list, want)
	if h.index != nil {
		h.index[want.owner] = len(h.list) - 1
	} else if len(h.list) > holderScan {
		h.index = map[*Owner]int{}
		for i, held := range h.list {
			h.index[held.owner] = i
		}
	}
}

// remove reports whether owner was a holder.
func (h *holders) remove(owner *Owner) bool {
	i, last := h.find(owner), len(h.list)-1
	if i < 0 {
		return false
	}
	h.count(h.list[i].mode, -1)
	if h.index != nil {
		h.index[h.list[last].owner] = i
		delete(h.index, owner)
	}
	h.list[i], h.list[last] = h.list[last], hold{}
	if h.list = h.list[:last]; last == 0 {
		h.index = nil
	}
	return true
}
