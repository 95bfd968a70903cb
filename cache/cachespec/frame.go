package cachespec

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"time"
)

// frame is one run of a handler or a command. Its context carries it, so that what the run uses can be
// counted among the things that its result depends on.
type frame struct {
	parent     *frame
	attributes *attributes
	// key is what it holds a fill for, if anything.
	key string
	// observed says that it, or a frame above, may store a result.
	observed bool

	// These are set for the run of a handler.
	visit    *visit
	request  *http.Request
	recorder *recorder
	depth    int
	// cookies are the names of those that the response was known to set when the run began.
	cookies []string

	mu    sync.Mutex
	trace trace
}

// trace is what a result was made from.
type trace struct {
	ids     []string
	expires time.Time // zero for never
	vary    []string
	// cookies are the names of those that were set with it, and that a hit would not set again.
	cookies []string
	// age is what its own Age header says. It does not pass to a result that contains it.
	age time.Duration
	// refusal says why neither the result, nor anything that contains it, may be stored.
	refusal error
	// live says that it must stay out of a page that includes it.
	live       bool
	inclusions []*inclusion
}

// absorb makes t depend on whatever other does, its inclusions apart.
func (t *trace) absorb(other *trace) {
	t.ids, t.vary = append(t.ids, other.ids...), append(t.vary, other.vary...)
	t.cookies = append(t.cookies, other.cookies...)
	if t.expires.IsZero() || !other.expires.IsZero() && other.expires.Before(t.expires) {
		t.expires = other.expires
	}
	t.refusal = cmp.Or(t.refusal, other.refusal)
}

type frameKey struct{}

func frameOf(ctx context.Context) *frame {
	f, _ := ctx.Value(frameKey{}).(*frame)
	return f
}

func newFrame(parent *frame) *frame {
	if parent == nil {
		return &frame{attributes: &attributes{}}
	}
	return &frame{parent: parent, attributes: parent.attributes, observed: parent.observed}
}

func (f *frame) bind(ctx context.Context) context.Context {
	return context.WithValue(ctx, frameKey{}, f)
}

// absorb does nothing on a frame that is nil, or whose result nobody stores.
func (f *frame) absorb(other trace) {
	if f == nil || !f.observed {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.trace.absorb(&other)
}

func (f *frame) snapshot() trace {
	f.mu.Lock()
	defer f.mu.Unlock()
	t := f.trace
	t.ids, t.vary, t.inclusions = slices.Clone(t.ids), slices.Clone(t.vary), slices.Clone(t.inclusions)
	t.cookies = slices.Clone(t.cookies)
	return t
}

// making reports whether f or a frame above is making the result for key, so cannot be waited for.
func (f *frame) making(key string) bool {
	return f != nil && (f.key == key || f.parent.making(key))
}

// DependOn adds dependency ids to the page or command result that is being made in ctx. It is for ids that
// only the handler knows, such as those of the products in a search result.
func DependOn(ctx context.Context, ids ...string) {
	frameOf(ctx).absorb(trace{ids: slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return id == "" })})
}

var errDoNotStore = refusal("the handler asked for that")

// DoNotStore keeps the page or command result that is being made in ctx out of the cache, along with any
// that would contain it.
func DoNotStore(ctx context.Context) { frameOf(ctx).absorb(trace{refusal: errDoNotStore}) }
