package codec

import (
	"reflect"
	"sync"
	"sync/atomic"
)

// maxInterned is how many interned values are remembered by address. Past it, their whole type counts as interned.
const maxInterned = 1 << 16

// ownership is what round trips have shown about which memory belongs to a value. Reflection cannot tell a
// currency that is compared by address, or a connection pool, from data. But a decoder returns the same address
// for the first, nil for the second, and new memory for the third. It is safe for concurrent use.
type ownership struct {
	facts    sync.Map     // of reference, internedType or dataType
	interned atomic.Int64 // counts the references in facts

	// unreachable says that a decoder makes memory that reflection cannot follow.
	unreachable atomic.Bool
}

type (
	internedType struct{ reflect.Type }
	dataType     struct{ reflect.Type }
)

func (o *ownership) knows(fact any) bool {
	_, known := o.facts.Load(fact)
	return known
}

func (o *ownership) learn(fact any) {
	if !o.knows(fact) {
		o.facts.Store(fact, struct{}{})
	}
}

// isInterned reports whether copies must keep the pointer v.
func (o *ownership) isInterned(v reflect.Value) bool {
	count := o.interned.Load()
	return count > 0 && (o.knows(referenceOf(v)) || count >= maxInterned && o.knows(internedType{v.Type()}))
}

// isData reports whether a struct is copied although it has a lock.
func (o *ownership) isData(t reflect.Type) bool { return o.knows(dataType{t}) }

// observe takes the pointers at one place in a value and in its round trip. Neither is nil.
func (o *ownership) observe(original, decoded reflect.Value, target *typeInfo) {
	switch {
	case original.UnsafePointer() != decoded.UnsafePointer():
		if target.synchronizes {
			o.learn(dataType{target.typ})
		}
	case target.size == 0 || o.isInterned(original):
	case o.interned.Load() >= maxInterned:
		o.learn(internedType{original.Type()})
	default:
		o.interned.Add(1)
		o.learn(referenceOf(original))
	}
}
