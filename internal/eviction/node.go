package eviction

import "sync/atomic"

// MaxPriority is the most extra lives an entry can have. Higher priorities count as this one.
const MaxPriority = 15

const maxHits = 3

// Node is the policy's share of a cache entry. Embed it; its zero value is ready to use.
// An entry belongs to at most one Policy at a time.
type Node struct {
	// state holds a packed standing. Only the policy changes anything but the hits,
	// so its stores can lose nothing more than a simultaneous hit.
	state    atomic.Uint32
	position uint32 // in the queue that the standing names
}

// Entry is a pointer to a struct that embeds Node.
type Entry interface {
	comparable
	evictionNode() *Node
}

func (n *Node) evictionNode() *Node { return n }

// Touch records a hit. Any goroutine may call it at any time, without a lock.
// It writes nothing once the entry is known to be popular.
func (n *Node) Touch() {
	if s := n.state.Load(); s&maxHits != maxHits {
		n.state.CompareAndSwap(s, s+1) // losing a race loses one hit, which is harmless
	}
}

// standing is what the policy knows of an entry.
type standing struct {
	hits     uint8 // at most maxHits
	queue    queueID
	priority uint8
	lives    uint8 // at most priority
}

func (n *Node) load() standing {
	s := n.state.Load()
	return standing{hits: uint8(s), queue: queueID(s >> 8), priority: uint8(s >> 16), lives: uint8(s >> 24)}
}

func (n *Node) store(s standing) {
	n.state.Store(uint32(s.hits) | uint32(s.queue)<<8 | uint32(s.priority)<<16 | uint32(s.lives)<<24)
}
