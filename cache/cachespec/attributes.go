package cachespec

import (
	"encoding/binary"
	"errors"
	"net/http"
	"slices"
	"sync"
)

// SetAttribute sets a request attribute, or with nil removes it, and returns the request to pass on. A
// request and its fragments share one set. Inside [Policy.Middleware] the request returned is r itself.
func SetAttribute(r *http.Request, name string, value any) *http.Request {
	f := frameOf(r.Context())
	if f == nil {
		f = newFrame(nil)
		r = r.WithContext(f.bind(r.Context()))
	}
	f.attributes.add(attribute{name, value})
	return r
}

// Attribute returns a request attribute, or nil. One that a hit has set again is shared with other
// requests, and must not be changed.
func Attribute(r *http.Request, name string) any { return frameOf(r.Context()).attribute(name) }

func (f *frame) attribute(name string) any {
	value, _ := f.lookUpAttribute(name)
	return value
}

// lookUpAttribute also reports whether the attribute was ever set, if only to nil.
func (f *frame) lookUpAttribute(name string) (value any, isSet bool) {
	if f == nil {
		return nil, false
	}
	f.attributes.mu.Lock()
	defer f.attributes.mu.Unlock()
	for _, a := range slices.Backward(f.attributes.log) {
		if a.name == name {
			return a.value, true
		}
	}
	return nil, false
}

// skips reports whether the request's attributes turn caching off for the entry.
func (f *frame) skips(e *entry) bool {
	if f == nil {
		return false
	}
	preview, cacheable := f.attribute("previewRequest"), f.attribute("httpResponseIsCacheable")
	return preview == true || preview == "true" || cacheable == false || cacheable == "false" ||
		e.skipAttribute != "" && f.attribute(e.skipAttribute) != nil
}

// attributes is a log and not a map, because a hit must set again those that were set between two points.
type attributes struct {
	mu  sync.Mutex
	log []attribute
}

type attribute struct {
	name  string
	value any
}

func (a *attributes) add(more ...attribute) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.log = append(a.log, more...)
}

func (a *attributes) position() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.log)
}

// between returns those that were set between two positions, less the dropped ones.
func (a *attributes) between(from, to int, drop Selection) (kept []attribute) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, attribute := range a.log[min(from, to):to] {
		if !drop.has(attribute.name) {
			kept = append(kept, attribute)
		}
	}
	return kept
}

// undo gives back their earlier values to those that were set since a position.
func (a *attributes) undo(position int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, later := range a.log[position:] {
		restored := attribute{name: later.name}
		for _, earlier := range a.log[:position] {
			if earlier.name == later.name {
				restored = earlier
			}
		}
		a.log = append(a.log, restored)
	}
}

// fitsOnDisk reports whether the attribute would come back from disk with its type.
func (a attribute) fitsOnDisk() bool {
	_, isString := a.value.(string)
	return isString
}

// MarshalBinary serves the cache's codec.
func (a attribute) MarshalBinary() ([]byte, error) {
	if !a.fitsOnDisk() {
		return nil, errors.New("cachespec: only string attributes can be stored on disk")
	}
	return append(appendPart(nil, a.name), a.value.(string)...), nil
}

// UnmarshalBinary serves the cache's codec.
func (a *attribute) UnmarshalBinary(data []byte) error {
	length, n := binary.Uvarint(data)
	if n <= 0 || length > uint64(len(data)-n) {
		return errors.New("cachespec: a stored attribute is damaged")
	}
	data = data[n:]
	*a = attribute{string(data[:length]), string(data[length:])}
	return nil
}
