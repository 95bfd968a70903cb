package cachespec

import (
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/xacache/xacache/internal/httpcache"
	"github.com/xacache/xacache/internal/httpwrap"
	"github.com/xacache/xacache/xa"
)

var (
	errNotWhole  = refusal("its status concerns this request alone")
	errTrailers  = refusal("the response has trailers")
	errTruncated = refusal("the response is not of the length that it states")
)

// rendering is a run of the handler.
type rendering struct {
	exchange
	*run
	outcome outcome
	// stored is what the cache kept, if the edge may keep it too.
	stored *result
}

// enter ties a frame to the exchange, and returns the request that carries it.
func (x *exchange) enter(f *frame, w http.ResponseWriter, r *recorder) *http.Request {
	if x.includer != nil {
		f.visit, f.depth, f.cookies = x.includer.visit, x.includer.depth+1, x.cookies
	} else {
		f.visit = &visit{policy: x.policy, next: x.next, capability: x.capability, recorder: r}
		f.cookies = cookieNames(w.Header())
	}
	f.request, f.recorder = x.request.WithContext(f.bind(x.request.Context())), r
	return f.request
}

func (x *exchange) newRecorder(w http.ResponseWriter) *recorder {
	r := &recorder{client: w, before: w.Header().Clone(), limit: x.policy.config.MaxResponseBytes}
	r.Optional = httpwrap.Complete(x.request.Context(), r, w)
	return r
}

// render runs the handler, and stores its response if the outcome has a fill.
func (x *exchange) render(w http.ResponseWriter, o outcome) trace {
	run := x.policy.start(x.request.Context(), x.entry, o)
	defer run.abandon(x.request.Context())
	run.describe(x.request.Context(), &x.subject, x.match)
	awaitsTags := x.includer == nil && x.capability != noESI
	if !run.observed && !awaitsTags {
		if x.entry != nil {
			w.Header().Add(cacheStatus, missStatus(x.match, o, run.refusal))
		}
		httpwrap.Serve(x.next, w, x.enter(run.frame, w, nil))
		return trace{}
	}

	g := &rendering{exchange: *x, run: run, outcome: o}
	recorder := x.newRecorder(w)
	recorder.judge, recorder.sending = g.judge, g.sending
	r := x.enter(run.frame, w, recorder)
	r.Header = r.Header.Clone() // the original says what the response was made for, whatever the handler does
	if run.fill != nil && r.Method == http.MethodGet {
		recorder.conditional = x.request // a 304 would leave nothing to store
		delete(r.Header, "If-None-Match")
		delete(r.Header, "If-Modified-Since")
	}
	httpwrap.Serve(x.next, recorder, r)

	recorder.begin()
	if !recorder.sent {
		g.complete()
		_ = recorder.send(nil) // a client that has gone cannot be told
	}
	t := run.snapshot()
	t.live = run.metadata.DoNotCache
	return t
}

// judge ends the recording of a response that cannot be stored, unless it is held back for ESI tags.
func (g *rendering) judge(status int, header http.Header) error {
	soap := g.exchange.entry != nil && g.exchange.entry.class == ClassWebService
	err := g.exchange.policy.config.unfit(status, header, soap)
	g.absorb(trace{vary: httpcache.Vary(header), refusal: err})
	if ctx := g.exchange.request.Context(); err != nil && ctx.Err() != nil {
		g.abandon(ctx) // the failure is this client's own, so a waiter takes over
	} else if err != nil {
		g.refuse(err)
	}
	if g.capability != noESI && status >= http.StatusOK {
		return nil
	}
	return err
}

// unfit says why a response with that status and canonical header must not be stored.
func (c *Config) unfit(status int, header http.Header, soap bool) error {
	switch {
	case !httpcache.Whole(status) || soap && status != http.StatusOK:
		return errNotWhole
	case !c.Shareable(status, header):
		return errUnshareable
	case len(header["Trailer"]) > 0:
		return errTrailers
	}
	return nil
}

func (g *rendering) sending(early error) {
	if early != nil {
		g.absorb(trace{refusal: early})
		g.refuse(early)
	}
	header := g.recorder.Header()
	if g.exchange.entry != nil {
		header.Add(cacheStatus, missStatus(g.match, g.outcome, g.refusal))
	}
	if g.includer == nil && (g.capability != noESI || g.metadata.ExternalCache != "") {
		g.instructEdge(header, g.stored, g.visit.hasTags.Load())
	}
}

// review judges what the handler did after its response had begun, and returns the header as it was then.
func (g *rendering) review() http.Header {
	recorder := g.recorder
	header, latest := httpcache.Canonical(recorder.header), httpcache.Canonical(recorder.Header())
	if recorder.failedLate() {
		g.absorb(trace{refusal: errFailedLate})
	}
	if !maps.EqualFunc(header, latest, slices.Equal) {
		_ = g.judge(recorder.status, latest) // no client sees a late Vary or private, but it says what the response is
	}
	if length := header.Get("Content-Length"); length != "" && length != strconv.Itoa(len(recorder.body)) {
		g.absorb(trace{refusal: errTruncated})
	}
	for name := range recorder.Header() {
		if isTrailer(name, nil) {
			g.absorb(trace{refusal: errTrailers})
		}
	}
	if g.includer != nil { // a fragment's own cookies reach nobody
		g.absorb(trace{cookies: slices.Concat(g.frame.cookies, cookieNames(header))})
	}
	return header
}

// complete stores the response of a handler that has returned.
func (g *rendering) complete() {
	recorder, header := g.recorder, g.review()
	if g.fill == nil {
		return
	}

	// A hit cannot leave the type to net/http, which would see only the parts that a range or a hole leaves.
	if _, typed := header["Content-Type"]; !typed && header["Content-Encoding"] == nil && len(recorder.body) > 0 {
		recorder.header.Set("Content-Type", http.DetectContentType(recorder.body))
	}
	rule := g.match.rule
	made := &result{
		Status:   recorder.status,
		Header:   storedHeader(recorder.before, recorder.header, rule.properties.StoreCookies),
		Edge:     g.metadata.EdgeCacheable,
		External: g.exchange.policy.config.ExternalCaches[g.metadata.ExternalCache] != nil,
	}
	c := composer{page: made, rule: rule, output: recorder.body, attributes: g.attributes, attributesFrom: g.attributesFrom}
	c.consumesAll = made.Edge && g.capability != noESI
	t := c.compose(g.snapshot())
	t.cookies, t.age = append(t.cookies, unreplayedCookies(header, made.Header)...), httpcache.Age(header)
	if len(made.Holes) > 0 {
		made.Header = slices.DeleteFunc(made.Header, func(f field) bool {
			return slices.Contains([]string{"Content-Length", "Etag", "Last-Modified"}, http.CanonicalHeaderKey(f.Name))
		})
	}
	ctx := g.exchange.request.Context()
	g.prepare(ctx, made, t, g.exchange.request.Header)
	if g.fill != nil && (made.variesByCookie() || g.missingCookies.any()) {
		g.keepUnlessCookieFollows(ctx, made, header)
		return
	}
	g.keep(ctx, made)
	// A transaction may yet fail to publish it, so the edge has it only with the next request.
	if g.refusal == nil && !c.inlined && xa.FromContext(ctx) == nil {
		g.stored = made
	}
}
