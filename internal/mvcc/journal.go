package mvcc

import "iter"

// journalScan is how many notes are searched faster without an index.
const journalScan = 8

// journal is a map that can be rolled back. Each note has the number of the step that made it, and those
// made since any open savepoint are a suffix.
type journal[K comparable, T any] struct {
	notes []note[K, T]
	index map[K]int // of each key's latest note, once there are many
}

type note[K comparable, T any] struct {
	key      K
	item     T
	seq      uint64
	hides    int32 // one more than the index of the key's earlier note, or zero
	isHidden bool
}

func (j *journal[K, T]) position(key K) int {
	if j.index != nil {
		if i, ok := j.index[key]; ok {
			return i
		}
		return -1
	}
	i := len(j.notes) - 1
	for i >= 0 && j.notes[i].key != key {
		i--
	}
	return i
}

// find returns the key's latest note, which is valid until the next change, or nil.
func (j *journal[K, T]) find(key K) *note[K, T] {
	if i := j.position(key); i >= 0 {
		return &j.notes[i]
	}
	return nil
}

// set records an item. The key's earlier one is kept if it was made by step mark, the latest savepoint.
func (j *journal[K, T]) set(key K, item T, seq, mark uint64) {
	i := j.position(key)
	if i >= 0 {
		if old := &j.notes[i]; old.seq > mark {
			old.item, old.seq = item, seq
			return
		}
		j.notes[i].isHidden = true
	}
	j.notes = append(j.notes, note[K, T]{key: key, item: item, seq: seq, hides: int32(i + 1)})
	if j.index != nil {
		j.index[key] = len(j.notes) - 1
	} else if len(j.notes) > journalScan {
		j.index = make(map[K]int, 2*len(j.notes))
		for i := range j.notes {
			j.index[j.notes[i].key] = i
		}
	}
}

// rollBack undoes the steps after mark.
func (j *journal[K, T]) rollBack(mark uint64) {
	for last := len(j.notes) - 1; last >= 0 && j.notes[last].seq > mark; last-- {
		n := j.notes[last]
		j.notes[last], j.notes = note[K, T]{}, j.notes[:last]
		delete(j.index, n.key)
		if earlier := int(n.hides) - 1; earlier >= 0 {
			j.notes[earlier].isHidden = false
			if j.index != nil {
				j.index[n.key] = earlier
			}
		}
	}
}

// latest yields each key's latest note.
func (j *journal[K, T]) latest() iter.Seq[*note[K, T]] {
	return func(yield func(*note[K, T]) bool) {
		for i := range j.notes {
			if n := &j.notes[i]; !n.isHidden && !yield(n) {
				return
			}
		}
	}
}
