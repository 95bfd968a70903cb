// Package goroutine identifies the calling goroutine. Goroutines that share a transaction may share its context
// too, so nothing else can tell their work apart. An identity only ever serves to detect misuse.
package goroutine

import (
	"bytes"
	"runtime"
	"sync"
)

// ID is a goroutine's number, which the runtime never reuses. No goroutine has zero.
type ID uint64

var traces = sync.Pool{New: func() any { return new(make([]byte, 8<<10)) }}

// Current returns the calling goroutine, and the one that started it, or zero if the runtime did. It formats a
// stack trace, which takes microseconds.
func Current() (self, creator ID) {
	buffer := traces.Get().(*[]byte)
	defer traces.Put(buffer)
	n := runtime.Stack(*buffer, false)
	for n == len(*buffer) {
		*buffer = make([]byte, 2*n)
		n = runtime.Stack(*buffer, false)
	}
	trace := (*buffer)[:n]
	_, origin, _ := bytes.Cut(trace, []byte("\ncreated by "))
	return numberAfter(trace, "goroutine "), numberAfter(origin, " in goroutine ")
}

func numberAfter(text []byte, label string) (id ID) {
	_, digits, _ := bytes.Cut(text, []byte(label))
	for _, c := range digits {
		if c < '0' || c > '9' {
			break
		}
		id = 10*id + ID(c-'0')
	}
	return id
}
