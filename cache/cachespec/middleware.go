package cachespec

import (
	"bytes"
	"errors"
	"net/http"
	"strconv"
	"sync/atomic"

	"github.com/xacache/xacache/internal/httpcache"
)

const (
	cacheStatus = "Cache-Status"
	statusName  = "xacache"
)

// Middleware applies the servlet, static and webservice entries to the requests for next.
//
// Put it inside whatever authenticates requests, sets their attributes or begins their transactions. In a
// transaction, invalidations take effect at commit, and pages are stored then. Outside one, no page that
// was made before or during the changing handler survives it. If the invalidation cannot be made, the
// handler is not run, and the answer is 503. So it is for a request that gives up waiting for another's response.
//
// A POST is answered from the cache only under a rule that asks for that; see [PostRules].
func (p *Policy) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := exchange{policy: p, next: next, capability: capabilityOf(r.Header)}
		x.begin(r)
		frameOf(r.Context()).absorb(x.serve(w)) // an outer policy may be storing this response too
	})
}

// exchange is one request for a page or a fragment.
type exchange struct {
	policy     *Policy
	next       http.Handler
	capability capability
	// includer is the frame that includes the fragment, and nil for a page.
	includer *frame
	// cookies are the names of those that a fragment's page is known to set.
	cookies []string

	subject
	entry *entry // nil if the policy does not name it
	match match
}

// visit is what a page and all its fragments share.
type visit struct {
	policy     *Policy
	next       http.Handler
	capability capability
	// recorder holds the page back. It is nil if nothing needs that.
	recorder *recorder
	// hasTags says that an ESI tag has been written.
	hasTags atomic.Bool
}

func (x *exchange) begin(r *http.Request) {
	x.subject = subject{rules: x.policy.rules.Load(), request: r, method: r.Method}
	if x.entry = x.rules.page(r); x.entry == nil {
		return
	}
	if r.Method == http.MethodHead {
		x.method = http.MethodGet
	}
	variant := ""
	if x.capability != noESI {
		variant = "esi" // which changes what a page consumes
	}
	x.match = x.subject.match(x.entry, variant, nil)
	if x.match.refusal == nil && frameOf(r.Context()).skips(x.entry) {
		x.match.refusal = errSkipped
	}
}

// serve answers the request. It returns what the answer was made from, if some frame above may store it.
func (x *exchange) serve(w http.ResponseWriter) trace {
	ctx := x.request.Context()
	if ids := x.pageInvalidationIDs(x.entry); len(ids) > 0 {
		if err := x.policy.beginChange(ctx, ids); err != nil {
			x.policy.complain(ctx, "cachespec: a request was refused, since it would have left stale pages", err)
			return answerUnavailable(w, err)
		}
		defer x.policy.endChange(ctx, ids)
		x.match.refuseWrite(x.method, ids)
	}
	if x.entry == nil {
		return x.render(w, outcome{refusal: errNoRule})
	}
	if x.match.refusal != nil {
		return x.render(w, outcome{refusal: x.match.refusal})
	}

	r := x.request
	selective := r.Method != http.MethodPost && httpcache.Selective(r.Header)
	intent := fillOrWait // a page's transaction has only just begun, and holds no locks
	if selective || r.Method == http.MethodHead {
		intent = readOnly
	} else if x.includer != nil {
		intent = intentWithin(ctx)
	}
	o := x.policy.lookup(ctx, x.entry, x.match.key, r.Header, intent)
	switch {
	case o.failure != nil:
		w.Header().Add(cacheStatus, missStatus(x.match, o, errWaitedLong))
		return answerUnavailable(w, o.failure)
	case o.hit == nil:
		return x.render(w, o)
	case len(o.hit.Holes) > 0:
		return x.assemble(w, o)
	}
	x.replay(w, o, selective)
	if f := frameOf(ctx); f == nil || !f.observed {
		return trace{}
	}
	return o.hit.trace()
}

func answerUnavailable(w http.ResponseWriter, cause error) trace {
	http.Error(w, http.StatusText(http.StatusServiceUnavailable), http.StatusServiceUnavailable)
	return trace{refusal: cause}
}

// replay answers with a stored response that has no holes.
func (x *exchange) replay(w http.ResponseWriter, o outcome, selective bool) {
	hit, r, header := o.hit, x.request, w.Header()
	if len(hit.Attributes) > 0 {
		if f := frameOf(r.Context()); f != nil {
			f.attributes.add(hit.Attributes...)
		}
	}
	// An outer handler that compresses has announced an encoding, and changes the length.
	verbatim := !selective && r.Method != http.MethodHead || header["Content-Encoding"] == nil
	hit.writeHeader(header, o.hitStatus())
	if x.includer == nil && (x.capability != noESI || hit.External) {
		x.instructEdge(header, hit, false)
	}

	switch ok := hit.Status == http.StatusOK; {
	case ok && httpcache.NotModified(r, header) && !selective:
		httpcache.WriteNotModified(w)
	case ok && selective && verbatim:
		modified, _ := http.ParseTime(header.Get("Last-Modified")) // zero stands for none
		delete(header, "Content-Length")
		http.ServeContent(w, r, "", modified, bytes.NewReader(hit.Body))
	case r.Method == http.MethodHead:
		if verbatim && len(hit.Body) > 0 {
			header.Set("Content-Length", strconv.Itoa(len(hit.Body)))
		}
		w.WriteHeader(hit.Status)
	default:
		w.WriteHeader(hit.Status)
		_, _ = w.Write(hit.Body) // a client that has gone cannot be told
	}
}

func (o outcome) hitStatus() string {
	if o.collapsed {
		return statusName + "; fwd=uri-miss; collapsed"
	}
	return statusName + "; hit"
}

// missStatus is the Cache-Status (RFC 9211) of a response that the handler made.
func missStatus(m match, o outcome, refusal error) string {
	status := statusName + "; fwd=uri-miss"
	switch {
	case errors.Is(m.refusal, errMethod), errors.Is(m.refusal, errPost):
		status = statusName + "; fwd=method"
	case m.refusal != nil:
		status = statusName + "; fwd=bypass"
	case o.varied:
		status = statusName + "; fwd=vary-miss"
	}
	if refusal == nil {
		if status += "; stored"; !o.tookOver {
			return status
		}
		refusal = errWaitedLong
	}
	return status + `; detail="` + publicReason(refusal) + `"`
}
