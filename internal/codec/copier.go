package codec

import (
	"fmt"
	"math"
	"reflect"
	"sync/atomic"
)

// Copier makes the copies that a cache keeps and hands out. They hold what the original does, unexported
// fields and interfaces included, whatever a marshaler would make of it. It is safe for concurrent use.
type Copier[T any] struct {
	info      *typeInfo
	plain     *Codec[T] // nil unless a plan can copy a T
	size      func(T) int
	roundTrip func(T) (T, error)
	owner     ownership

	// These stay set once a kept value has needed them. Until then Copy saves the bookkeeping.
	sharing, nesting atomic.Bool
}

// NewCopier returns the copier for T. roundTrip encodes and decodes a value, with no check of the result.
// It is asked which pointers a value owns, and never supplies a copy that reflection could make.
func NewCopier[T any](roundTrip func(T) (T, error)) *Copier[T] {
	t := reflect.TypeFor[T]()
	c := &Copier[T]{info: infoOf(t), size: Sizer[T](), roundTrip: roundTrip}
	if isPlain(t) {
		c.plain = newCodec[T](compileForCopy(t))
	}
	return c
}

// Plain reports whether a T holds only concrete data, with no locks and no unexported references.
func (c *Copier[T]) Plain() bool { return c.plain != nil }

// Keep returns a copy of a value that comes from outside, and the bytes that the copy holds.
// If those are more than limit there is no copy, and they may be an underestimate.
func (c *Copier[T]) Keep(v T, limit int) (kept T, size int, err error) {
	if c.plain != nil {
		if size, isTree := c.measureTree(v); isTree && size > limit {
			return kept, size, nil
		} else if isTree {
			if kept, err = c.plain.Clone(v); err == nil {
				return kept, size, nil
			}
		}
		c.sharing.Store(true)
	}
	kept, g := c.copyGraph(v, limit, true)
	if g.unsure {
		decoded, err := c.roundTrip(v)
		if err != nil && g.skippedHandle {
			return decoded, 0, fmt.Errorf("cannot copy %v: %w", c.info.typ, err)
		} else if err == nil {
			compare(&comparison{owner: &c.owner}, v, decoded)
		}
		if c.owner.unreachable.Load() {
			kept, err = c.decodedCopy(v)
			return kept, c.size(kept), err
		}
		kept, g = c.copyGraph(v, limit, true)
	}
	return kept, g.size, nil
}

// measureTree returns the size of a plain value, and whether it reaches nothing twice.
func (c *Copier[T]) measureTree(v T) (size int, isTree bool) {
	if c.plain.isScalar || c.plain.immutable {
		return c.size(v), true
	}
	p := c.plain.begin()
	defer c.plain.end(p)
	p.a = v
	var m measure
	size = c.info.size + m.beyond(valueAt(&p.a), 0)
	return size, !m.sharing
}

// Size returns the bytes that a kept value holds.
func (c *Copier[T]) Size(v T) int {
	if c.plain != nil || c.owner.unreachable.Load() {
		return c.size(v)
	}
	_, g := c.copyGraph(v, math.MaxInt, true)
	return g.size
}

// Copy returns a copy of a value that Keep has returned or been given.
func (c *Copier[T]) Copy(v T) (T, error) {
	switch {
	case c.plain != nil && !c.sharing.Load():
		return c.plain.Clone(v)
	case c.owner.unreachable.Load():
		return c.decodedCopy(v)
	}
	own, _ := c.copyGraph(v, math.MaxInt, c.nesting.Load())
	return own, nil
}

// copyGraph with listing measures the copy, and keeps the references that lead into each other.
func (c *Copier[T]) copyGraph(v T, limit int, listing bool) (T, *graph) {
	pass := &struct {
		graph
		own T
	}{graph{owner: &c.owner, limit: limit, listing: listing}, v}
	pass.run(valueAt(&pass.own), c.info)
	if containers := pass.nestedBlocks(); containers != nil {
		c.nesting.Store(true)
		pass.graph, pass.own = graph{owner: &c.owner, limit: limit, listing: true, containers: containers}, v
		pass.run(valueAt(&pass.own), c.info)
	}
	return pass.own, &pass.graph
}

// decodedCopy serves a type that owns a channel or memory behind an unsafe.Pointer, which only its decoder can make.
func (c *Copier[T]) decodedCopy(v T) (T, error) {
	decoded, err := c.roundTrip(v)
	if err == nil {
		err = Verify(v, decoded, false)
	}
	if err != nil {
		return decoded, fmt.Errorf("cannot copy %v: %w", c.info.typ, err)
	}
	return decoded, nil
}
