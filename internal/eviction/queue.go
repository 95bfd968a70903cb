package eviction

const (
	chunkSlots = 128

	// sweepSteps is how many slots each removal compacts. It must outrun the
	// one hole and, on average, the one new entry that each removal brings.
	sweepSteps = 8
)

// slot holds an entry, or is a hole and all zero.
type slot[E Entry] struct {
	entry  E
	hash   uint32
	weight uint32
}

// queue is a FIFO from which any entry can be removed in constant time.
//
// A removal leaves a hole. Once holes are a third of the slots, each removal also advances a sweep
// that closes them in order, so memory follows the live entries and no call stalls.
// Positions wrap around; only their differences mean anything.
type queue[E Entry] struct {
	chunks     []*[chunkSlots]slot[E]
	spare      *[chunkSlots]slot[E] // spares a steady queue from allocating
	base       uint32               // position of the first slot of chunks[0]
	head, tail uint32               // base <= head <= tail; head is never a hole

	sweeping    bool
	write, read uint32 // while sweeping, head <= write <= read <= tail and [write, read) are holes

	len    int
	weight int64
}

func (q *queue[E]) at(position uint32) *slot[E] {
	offset := position - q.base
	return &q.chunks[offset/chunkSlots][offset%chunkSlots]
}

// oldest requires a queue that is not empty.
func (q *queue[E]) oldest() E { return q.at(q.head).entry }

func (q *queue[E]) push(s slot[E]) {
	if int(q.tail-q.base) == len(q.chunks)*chunkSlots {
		if q.spare == nil {
			q.spare = new([chunkSlots]slot[E])
		}
		q.chunks, q.spare = append(q.chunks, q.spare), nil
	}
	q.place(s, q.tail)
	q.tail++
	q.len++
	q.weight += int64(s.weight)
}

func (q *queue[E]) place(s slot[E], position uint32) {
	*q.at(position) = s
	s.entry.evictionNode().position = position
}

// take leaves a hole at position.
func (q *queue[E]) take(position uint32) (s slot[E]) {
	at := q.at(position)
	s, *at = *at, s
	return s
}

func (q *queue[E]) remove(position uint32) slot[E] {
	s := q.take(position)
	q.len--
	q.weight -= int64(s.weight)
	q.advanceHead()
	if holes := int(q.tail-q.head) - q.len; !q.sweeping && holes > q.len/2+chunkSlots {
		q.sweeping, q.write, q.read = true, q.head, q.head
	}
	if q.sweeping {
		q.sweep()
	}
	return s
}

func (q *queue[E]) isHole(position uint32) bool {
	var none E
	return q.at(position).entry == none
}

func (q *queue[E]) advanceHead() {
	for q.head != q.tail && q.isHole(q.head) {
		if q.sweeping && q.head == q.write {
			q.head, q.sweeping = q.read, false
		} else {
			q.head++
		}
	}
	for q.head-q.base >= chunkSlots {
		q.spare, q.chunks[0] = q.chunks[0], nil
		q.chunks = q.chunks[1:]
		q.base += chunkSlots
	}
}

func (q *queue[E]) sweep() {
	for range sweepSteps {
		if q.read == q.tail {
			q.tail, q.sweeping = q.write, false
			used := (q.tail - q.base + chunkSlots - 1) / chunkSlots
			clear(q.chunks[used:])
			q.chunks = q.chunks[:used]
			return
		}
		if !q.isHole(q.read) {
			q.place(q.take(q.read), q.write)
			q.write++
		}
		q.read++
	}
}
