package httpwrap

import (
	"context"
	"net/http"
	"reflect"
	"slices"
	"sync"
)

// Hold is a response that a middleware keeps back after its handler has returned, as until a commit.
type Hold struct {
	// Wrapped says that the response has yet to pass a writer that may add to its header.
	Wrapped bool

	mu       sync.Mutex
	released bool
	waiting  []func(sent http.Header)
}

type holdKey struct{}

var serverWriters = []string{"*http.response", "*http.http2responseWriter", "*httptest.ResponseRecorder"}

// BeginHold marks the response for client as held, unless an outer middleware holds it for longer. The caller
// calls release once client has the header, or with nil if it never will. Only the first call counts.
func BeginHold(ctx context.Context, client http.ResponseWriter) (_ context.Context, release func(sent http.Header)) {
	if HoldOf(ctx) != nil {
		return ctx, func(http.Header) {}
	}
	h := &Hold{Wrapped: !slices.Contains(serverWriters, reflect.TypeOf(client).String())}
	return context.WithValue(ctx, holdKey{}, h), h.release
}

// HoldOf returns nil unless the response of the request with that context is being held.
func HoldOf(ctx context.Context) *Hold {
	h, _ := ctx.Value(holdKey{}).(*Hold)
	if h == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.released {
		return nil
	}
	return h
}

// Then calls f at the release. If h is nil or that has passed, it calls f at once, with nil.
func (h *Hold) Then(f func(sent http.Header)) {
	if h == nil || !h.add(f) {
		f(nil)
	}
}

func (h *Hold) add(f func(http.Header)) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.released {
		h.waiting = append(h.waiting, f)
	}
	return !h.released
}

func (h *Hold) release(sent http.Header) {
	h.mu.Lock()
	waiting := h.waiting
	h.released, h.waiting = true, nil
	h.mu.Unlock()
	for _, f := range waiting {
		f(sent)
	}
}
