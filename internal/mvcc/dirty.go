package mvcc

import (
	"slices"
	"sync"
	"sync/atomic"
)

// dirtySet has the branches whose pending changes a ReadUncommitted table shows. Readers consult the
// branches' own buffers, so a rollback has nothing to revert.
type dirtySet struct {
	count    atomic.Int32
	mu       sync.Mutex
	branches []*Branch
}

// showDirtyLocked leaves out a call that commits by itself, which must take effect at one moment.
func (b *Branch) showDirtyLocked() {
	if b.showsDirty || b.sole || !b.engine.usesDirtyReads.Load() {
		return
	}
	b.showsDirty = true
	s := &b.engine.dirty
	s.mu.Lock()
	defer s.mu.Unlock()
	s.branches = append(s.branches, b)
	s.count.Add(1)
}

func (s *dirtySet) remove(b *Branch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.branches = slices.DeleteFunc(s.branches, func(other *Branch) bool { return other == b })
	s.count.Add(-1)
}

// each calls visit for the branches other than reader, with each one's mutex held.
func (s *dirtySet) each(reader *Branch, visit func(*Branch)) {
	s.mu.Lock()
	branches := slices.Clone(s.branches)
	s.mu.Unlock()
	for _, b := range branches {
		b.mu.Lock()
		if b != reader && b.state != finished && b.progress.failure == nil {
			visit(b)
		}
		b.mu.Unlock()
	}
}

func (t *Table[K, V]) hasDirtyWrites() bool {
	return t.rules.ReadsUncommitted && t.engine.dirty.count.Load() > 0
}

// uncommitted reads the most recent write to a key, whether or not it has committed.
func (t *Table[K, V]) uncommitted(w waiter, key K, at view) (seen sighting[K, V], err error) {
	var seq uint64
	t.engine.dirty.each(w.branch, func(b *Branch) {
		if p := t.partLocked(b); p != nil {
			if v, written := p.pending(key); written > seq {
				seen.version, seq = v, written
			}
		}
	})
	if seq <= t.lastWritten(key) {
		// A branch that was passed over as finished was prepared before now, if not before at.
		at.stamp = latest().stamp
		if seen, err = t.committed(w, key, at); err != nil {
			return seen, err
		}
		if seq = 0; seen.version != nil {
			seq = seen.version.written
		}
	} else {
		seen.touched = endOfTime
	}
	if seen.version != nil && len(seen.version.tags) > 0 {
		tags := seen.version.tags
		t.engine.dirty.each(w.branch, func(b *Branch) {
			if b.invalidatesAfter(tags, seq) {
				seen.version = nil
			}
		})
	}
	return seen, nil
}

// lastWritten returns the step that wrote a key's committed state, if that is still known.
func (t *Table[K, V]) lastWritten(key K) uint64 {
	if e := t.era.Load().lookup(key); e != nil {
		if head := e.head.Load(); head != nil {
			return head.written
		}
	}
	return 0
}
