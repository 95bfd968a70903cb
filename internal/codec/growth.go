package codec

import (
	"errors"
	"fmt"
	"reflect"
)

const (
	// uncheckedReferences is how many references an encoding follows before it calls checkGrowth.
	uncheckedReferences = 1 << 14

	// An encoding may follow freeReferences references, or maxGrowth for each that the value holds.
	freeReferences = 1 << 20
	maxGrowth      = 1 << 10
)

var (
	errQuota   = errors.New("the value's growth has not been checked")
	errGrowing = fmt.Errorf("%w: what the value shares is stored again for each path to it, which would multiply it "+
		"more than %d times: refer to shared parts by id", ErrTooLarge, maxGrowth)
)

// checkGrowth refuses, in linear time, a value whose encoding would take exponential time.
func checkGrowth(p plan, v reflect.Value) error {
	g := growth{counts: map[reference]int{}}
	if followed := g.count(p, v, 0); followed > max(freeReferences, maxGrowth*g.held) {
		return errGrowing
	}
	return nil
}

type growth struct {
	counts map[reference]int // zero while one is being counted; the encoding reports a cycle
	held   int
}

// count returns how many references the encoding of v follows, up to a number that cannot overflow.
func (g *growth) count(p plan, v reflect.Value, depth int) int {
	if _, ok := p.(scalarPlan); ok || !canBeNil(v.Kind()) {
		return g.countParts(p, v, depth)
	}
	if v.IsNil() || depth == MaxDepth {
		return 0
	}
	if v.Kind() == reflect.Interface {
		if held, ok := dynamicTypes().plans[v.Elem().Type()]; ok {
			return g.count(held, v.Elem(), depth)
		}
		return 0
	}
	g.held++
	r := referenceOf(v)
	if _, seen := g.counts[r]; !seen {
		const plenty = 1 << 30
		g.counts[r] = 0
		g.counts[r] = min(1+g.countParts(p, v, depth+1), plenty)
	}
	return g.counts[r]
}

func (g *growth) countParts(p plan, v reflect.Value, depth int) (n int) {
	switch p := p.(type) {
	case *pointerPlan:
		return g.count(p.target, v.Elem(), depth)
	case *structPlan:
		for _, f := range p.fields {
			n += g.count(f.plan, v.Field(f.index), depth)
		}
	case *arrayPlan:
		return g.countElements(&p.elements, v, depth)
	case *slicePlan:
		return g.countElements(&p.elements, v, depth)
	case *mapPlan:
		for it := v.MapRange(); it.Next(); {
			n += g.count(p.elem, it.Value(), depth)
		}
	}
	return n
}

func (g *growth) countElements(e *elements, v reflect.Value, depth int) (n int) {
	for i := 0; !e.immutable && i < v.Len(); i++ {
		n += g.count(e.elem, v.Index(i), depth)
	}
	return n
}
