package eviction

// ghost remembers roughly which keys were evicted lately, in two bytes a key.
// Each key has one cell, so a newer key displaces an older one at random and not in order.
// A mistake either way costs only a little hit ratio.
type ghost struct {
	cells []uint16 // zero is empty
}

// add remembers hash, among about as many others as capacity.
func (g *ghost) add(hash uint32, capacity int) {
	if n := len(g.cells); n <= capacity/2 || n > 2*capacity+2 {
		g.cells = make([]uint16, capacity+1)
	}
	*g.cell(hash) = mark(hash)
}

// take reports whether hash is remembered, and forgets it.
func (g *ghost) take(hash uint32) bool {
	if len(g.cells) == 0 || *g.cell(hash) != mark(hash) {
		return false
	}
	*g.cell(hash) = 0
	return true
}

func (g *ghost) cell(hash uint32) *uint16 {
	return &g.cells[uint64(hash)*uint64(len(g.cells))>>32]
}

func mark(hash uint32) uint16 { return max(uint16(hash), 1) }

// fold keeps 32 well-mixed bits, even of a weak hash such as the key itself.
func fold(hash uint64) uint32 {
	const golden = 0x9e3779b97f4a7c15
	hash *= golden
	return uint32((hash ^ hash>>32) * golden >> 32)
}
