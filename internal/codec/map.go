package codec

import (
	"bytes"
	"fmt"
	"iter"
	"reflect"
	"slices"
)

// trustedEntries is the most map entries allocated on the word of a stored length.
const trustedEntries = 64

// mapPlan stores a map. Its keys are immutable, so they need no copy.
type mapPlan struct{ key, elem plan }

// entries yields the contents of m in two addressable values, which each step overwrites.
func entries(m reflect.Value) iter.Seq2[reflect.Value, reflect.Value] {
	return func(yield func(key, elem reflect.Value) bool) {
		key, elem := newEntry(m)
		for it := m.MapRange(); it.Next(); {
			key.SetIterKey(it)
			elem.SetIterValue(it)
			if !yield(key, elem) {
				return
			}
		}
	}
}

func newEntry(m reflect.Value) (key, elem reflect.Value) {
	return reflect.New(m.Type().Key()).Elem(), reflect.New(m.Type().Elem()).Elem()
}

// storedEntry locates an encoded entry in a buffer.
type storedEntry struct {
	start, keyEnd, end int
	hasNaN             bool
}

func (p *mapPlan) encode(w *walk, dst []byte, v reflect.Value) (_ []byte, err error) {
	if v.IsNil() {
		return append(dst, itemNull), nil
	}
	if err := w.enter(v); err != nil {
		return nil, err
	}
	defer w.leave()
	dst = appendLength(dst, majorMap, v.Len())
	stored := make([]storedEntry, 0, v.Len())
	for key, elem := range entries(v) {
		e := storedEntry{start: len(dst), hasNaN: !key.Equal(key)} //nolint:gocritic // Only NaN differs from itself.
		if dst, err = p.key.encode(w, dst, key); err != nil {
			return nil, err
		}
		e.keyEnd = len(dst)
		if dst, err = p.elem.encode(w, dst, elem); err != nil {
			return nil, err
		}
		if err := w.checkLength(dst); err != nil {
			return nil, err
		}
		e.end = len(dst)
		stored = append(stored, e)
	}
	if !sortEntries(dst, stored) {
		return nil, fmt.Errorf("two keys of a %v would be stored as one, as times that differ only in their "+
			"monotonic reading are: normalize the keys", v.Type())
	}
	return dst, nil
}

// sortEntries reorders the entries that end buf, and reports whether their keys are distinct.
func sortEntries(buf []byte, stored []storedEntry) bool {
	if len(stored) < 2 {
		return true
	}
	start := stored[0].start
	slices.SortFunc(stored, func(a, b storedEntry) int { return bytes.Compare(buf[a.start:a.end], buf[b.start:b.end]) })
	sorted := make([]byte, 0, len(buf)-start)
	var previous []byte
	for _, e := range stored {
		key := buf[e.start:e.keyEnd]
		if !e.hasNaN && bytes.Equal(key, previous) {
			return false
		}
		previous = key
		sorted = append(sorted, buf[e.start:e.end]...)
	}
	copy(buf[start:], sorted)
	return true
}

func (p *mapPlan) decode(w *walk, v reflect.Value) {
	if !w.enterStored() {
		return
	}
	defer w.leave()
	n := w.length(majorMap, "a map")
	v.Set(reflect.MakeMapWithSize(v.Type(), min(n, trustedEntries)))
	key, elem := newEntry(v)
	for i := 0; i < n && w.err == nil; i++ {
		key.SetZero()
		elem.SetZero()
		p.key.decode(w, key)
		p.elem.decode(w, elem)
		v.SetMapIndex(key, elem)
	}
	if v.Len() != n {
		w.expected("a map with distinct keys")
	}
}

func (p *mapPlan) detach(w *walk, v reflect.Value) error {
	if v.IsNil() {
		return nil
	}
	if err := w.enter(v); err != nil {
		return err
	}
	defer w.leave()
	own := reflect.MakeMapWithSize(v.Type(), v.Len())
	for key, elem := range entries(v) {
		if err := p.elem.detach(w, elem); err != nil {
			return err
		}
		own.SetMapIndex(key, elem)
	}
	v.Set(own)
	return nil
}

func (p *mapPlan) equal(w *walk, a, b reflect.Value) bool {
	if a.IsNil() || b.IsNil() {
		return a.IsNil() == b.IsNil()
	}
	return a.Len() == b.Len() && w.equalOnce(a, b, func() bool { return p.equalEntries(w, a, b) })
}

func (p *mapPlan) equalEntries(w *walk, a, b reflect.Value) bool {
	_, other := newEntry(b)
	for key, elem := range entries(a) {
		found := b.MapIndex(key)
		if !found.IsValid() {
			_, plainKey := p.key.(scalarPlan)
			return !plainKey && p.equalByStoredKey(w, a, b)
		}
		other.Set(found)
		if !p.elem.equal(w, elem, other) {
			return false
		}
	}
	return true
}

// equalByStoredKey compares maps of one size whose keys a lookup may miss, as it does NaN and decoded times.
func (p *mapPlan) equalByStoredKey(w *walk, a, b reflect.Value) bool {
	unmatched := make(map[string][]reflect.Value, b.Len())
	for key, elem := range entries(b) {
		stored, err := p.key.encode(w, nil, key)
		if err != nil {
			return false
		}
		kept := reflect.New(elem.Type()).Elem()
		kept.Set(elem)
		unmatched[string(stored)] = append(unmatched[string(stored)], kept)
	}
	for key, elem := range entries(a) {
		stored, err := p.key.encode(w, nil, key)
		candidates := unmatched[string(stored)]
		i := slices.IndexFunc(candidates, func(other reflect.Value) bool { return p.elem.equal(w, elem, other) })
		if err != nil || i < 0 {
			return false
		}
		unmatched[string(stored)] = slices.Delete(candidates, i, i+1)
	}
	return true
}

func (p *mapPlan) shape() (string, []plan) { return "map", []plan{p.key, p.elem} }
