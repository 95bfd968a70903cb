package lock

import "slices"

// holderScan is how many holders are searched faster without an index.
const holderScan = 64

type hold struct {
	owner *Owner
	mode  Mode
}

func (h hold) blocks(want hold) bool { return h.owner != want.owner && h.mode.excludes(want.mode) }

// holders are those of one lock. A whole may have thousands, and one more must not cost a search of them all.
type holders struct {
	list  []hold
	index map[*Owner]int // once there are many
	modes Mode           // at least those that are held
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
	if !h.modes.excludes(want.mode) {
		return false
	}
	var modes Mode
	for _, held := range h.list {
		if held.blocks(want) {
			return true
		}
		modes |= held.mode
	}
	h.modes = modes
	return false
}

func (h *holders) add(want hold) {
	h.modes |= want.mode
	if i := h.find(want.owner); i >= 0 {
		h.list[i].mode |= want.mode
		return
	}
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
	if h.index != nil {
		h.index[h.list[last].owner] = i
		delete(h.index, owner)
	}
	h.list[i], h.list[last] = h.list[last], hold{}
	if h.list = h.list[:last]; last == 0 {
		h.index, h.modes = nil, 0
	}
	return true
}
