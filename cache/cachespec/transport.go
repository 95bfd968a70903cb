package cachespec

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"strconv"

	"github.com/xacache/xacache/internal/httpcache"
	"github.com/xacache/xacache/xa"
)

// Transport applies the JAXRPCClient entries to the calls that go through next, or with nil through
// http.DefaultTransport. A remote call cannot be rolled back, so neither its invalidations nor its stored
// response wait for the transaction in the request's context.
func (p *Policy) Transport(next http.RoundTripper) http.RoundTripper {
	return &transport{p, cmp.Or(next, http.DefaultTransport)}
}

type transport struct {
	policy *Policy
	next   http.RoundTripper
}

// CloseIdleConnections serves http.Client's method of that name.
func (t *transport) CloseIdleConnections() {
	(&http.Client{Transport: t.next}).CloseIdleConnections()
}

func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	s := subject{rules: t.policy.rules.Load(), method: cmp.Or(r.Method, http.MethodGet)}
	e := s.rules.endpoint(r.URL)
	if e == nil {
		return t.next.RoundTrip(r)
	}
	ctx := xa.NewContext(r.Context(), nil)
	s.request = new(*r)
	s.request.Header = httpcache.Canonical(r.Header) // a client may spell its keys as a fussy server wants them
	ids := s.invalidationIDs(e)
	if len(ids) > 0 {
		if err := t.policy.beginChange(ctx, ids); err != nil {
			closeBody(r)
			return nil, err
		}
		defer t.policy.endChange(ctx, ids)
	}

	m := s.match(e, r.URL.String(), nil)
	if m.refuseWrite(s.method, ids); m.refusal == nil && frameOf(ctx).skips(e) {
		m.refusal = errSkipped
	}
	o := outcome{refusal: m.refusal}
	if m.refusal == nil {
		o = t.policy.lookup(ctx, e, m.key, s.request.Header, fillOrWait)
	}
	if o.failure != nil {
		closeBody(r)
		return nil, o.failure
	}
	if o.hit != nil {
		closeBody(r)
		frameOf(ctx).absorb(trace{ids: o.hit.IDs, expires: o.hit.Expires})
		return o.response(r), nil
	}

	run := t.policy.start(ctx, e, o)
	defer run.abandon(ctx)
	run.describe(ctx, &s, m)
	made := run.snapshot()
	run.parent.absorb(made)
	outgoing := new(*s.request)
	outgoing.Header = r.Header
	response, err := t.next.RoundTrip(outgoing)
	if err != nil {
		return nil, err
	}
	if response.Request = r; response.Header == nil {
		response.Header = http.Header{}
	}
	if body, err := t.read(response, run); err != nil {
		run.refuse(err)
	} else if run.fill != nil {
		merged := httpcache.Canonical(response.Header)
		header := storedHeader(nil, response.Header, m.rule.properties.StoreCookies)
		made.vary, made.cookies, made.age = httpcache.Vary(merged), unreplayedCookies(merged, header), httpcache.Age(merged)
		run.store(ctx, &result{Status: response.StatusCode, Header: header, Body: body}, made, s.request.Header)
	}
	response.Header.Add(cacheStatus, missStatus(m, o, run.refusal))
	return response, nil
}

// read returns the body of a response that is to be stored, and leaves it for the caller.
func (t *transport) read(response *http.Response, run *run) ([]byte, error) {
	if run.fill == nil || response.Body == nil {
		return nil, nil
	}
	config := t.policy.config
	if err := config.unfit(response.StatusCode, httpcache.Canonical(response.Header), true); err != nil {
		return nil, err
	}
	body, whole, err := httpcache.ReadAhead(&response.Body, config.MaxResponseBytes)
	switch {
	case err != nil:
		return nil, errTruncated
	case !whole:
		return nil, errTooLarge
	case len(response.Trailer) > 0:
		return nil, errTrailers
	}
	return bytes.Clone(body), nil
}

func (o outcome) response(r *http.Request) *http.Response {
	response := &http.Response{
		Status: strconv.Itoa(o.hit.Status) + " " + http.StatusText(o.hit.Status), StatusCode: o.hit.Status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{}, Request: r,
		Body: io.NopCloser(bytes.NewReader(o.hit.Body)), ContentLength: int64(len(o.hit.Body)),
	}
	o.hit.writeHeader(response.Header, o.hitStatus())
	return response
}

func closeBody(r *http.Request) {
	if r.Body != nil {
		_ = r.Body.Close() // a RoundTripper must, and has nobody to tell of a failure
	}
}
