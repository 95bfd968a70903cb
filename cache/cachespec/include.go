package cachespec

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/xacache/xacache/internal/httpcache"
	"github.com/xacache/xacache/internal/httpwrap"
)

const maxIncludeDepth = 32

var errFragmentFailed = refusal("a fragment failed")

// inclusion is one call of Include.
type inclusion struct {
	trace
	// target is the fragment's path, and the query that Include was given.
	target *url.URL
	// names are those by which consume-subfragments can exclude it.
	names    []string
	personal []*component
	// tag says that an ESI tag stands in its place.
	tag bool

	// start and end are its place in the includer's output, if placed.
	start, end int
	placed     bool
	// attributesFrom and attributesTo enclose the attributes that it set.
	attributesFrom, attributesTo int
}

// Include writes a fragment to w: the body of the response that the middleware's handler gives to a GET of
// target, which is a path with an optional query. The fragment is cached under its own entry, if it has one.
// It sees r's headers, attributes and query, in which target's parameters take precedence.
//
// A stored page has a hole where the fragment goes, which each hit fills again, unless the page has
// consume-subfragments. To leave a hole, Include needs a w that writes straight to the response.
//
// A fragment whose status is not 2xx writes nothing, and is an error. The page is then not stored.
func Include(w io.Writer, r *http.Request, target string) (err error) {
	includer := frameOf(r.Context())
	if includer == nil || includer.visit == nil {
		return errors.New("cachespec: Include needs a request that has come through Policy.Middleware")
	}
	defer func() {
		if err != nil {
			includer.absorb(trace{refusal: errFragmentFailed})
		}
	}()
	reference, err := url.Parse(target)
	switch {
	case err != nil || reference.Scheme != "" || reference.Host != "" || reference.Path == "":
		return fmt.Errorf("cachespec: cannot include %q; give a path on this server, such as /cart?size=small", target)
	case includer.depth == maxIncludeDepth:
		return fmt.Errorf("cachespec: cannot include %q, since fragments nest %d deep; look for one that includes itself", target, maxIncludeDepth)
	}
	resolved := includer.request.URL.ResolveReference(reference)
	in := &inclusion{target: &url.URL{Path: resolved.Path, RawPath: resolved.RawPath, RawQuery: reference.RawQuery}}
	return includer.include(w, r, in)
}

func (f *frame) include(w io.Writer, r *http.Request, in *inclusion) error {
	x := exchange{policy: f.visit.policy, next: f.visit.next, capability: f.visit.capability, includer: f}
	x.begin(fragmentRequest(r, in.target))
	out := &fragmentWriter{to: w, header: http.Header{}}
	// Only a response writer is sure to be used on the handler's goroutine, where its header may be read.
	response, isResponse := w.(http.ResponseWriter)
	if x.cookies = f.cookies; isResponse {
		x.cookies = append(cookieNames(response.Header()), f.cookies...)
	}
	out.Optional = httpwrap.Complete(r.Context(), out, response)
	if f.observed && f.recorder != nil && w != io.Writer(f.recorder) {
		out.copy = &bytes.Buffer{}
	}
	if f.observed && f.recorder != nil {
		in.start, in.attributesFrom = f.recorder.length(), f.attributes.position()
	}

	if tag := x.edgeTag(); tag != "" {
		_, _ = io.WriteString(out, tag) // out keeps the error
		in.tag, in.live = true, true
	} else {
		in.trace = x.serve(out)
		in.live = in.live || x.staysLive()
	}
	if out.err != nil {
		return fmt.Errorf("cachespec: cannot include %s: %w", in.target.Path, out.err)
	}
	if !f.observed || f.recorder == nil {
		return nil
	}

	in.end, in.attributesTo = f.recorder.length(), f.attributes.position()
	in.placed = out.copy == nil || out.copy.Len() > 0 && f.recorder.holds(in.start, in.end, out.copy.Bytes())
	in.names = []string{in.target.Path, x.rules.routes.find(in.target.Path).class}
	if x.entry != nil {
		in.names, in.personal = append(in.names, x.entry.name), x.entry.personal
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.trace.inclusions = append(f.trace.inclusions, in)
	return nil
}

// staysLive reports whether the fragment's own entry keeps it out of a page.
func (x *exchange) staysLive() bool {
	switch {
	case x.entry == nil:
		return false
	case x.match.rule == nil:
		return x.entry.properties.DoNotConsume || x.entry.obstacle != nil
	}
	return x.match.rule.properties.DoNotConsume || x.match.refusal != nil
}

// withheld are the request headers that concern the page's own bytes.
var withheld = []string{
	"Accept-Encoding", "Content-Encoding", "Content-Length", "Content-Type", "Expect",
	"If-Match", "If-Modified-Since", "If-None-Match", "If-Range", "If-Unmodified-Since", "Range",
}

func fragmentRequest(page *http.Request, target *url.URL) *http.Request {
	r := page.Clone(page.Context())
	r.Method, r.Body, r.GetBody, r.ContentLength, r.TransferEncoding = http.MethodGet, http.NoBody, nil, 0, nil
	r.Form, r.PostForm, r.MultipartForm, r.Pattern = nil, nil, nil, ""
	r.URL.Path, r.URL.RawPath, r.URL.RawQuery = target.Path, target.RawPath, overlay(target.RawQuery, page.URL.RawQuery)
	r.RequestURI = r.URL.RequestURI()
	for _, name := range withheld {
		delete(r.Header, name)
	}
	return r
}

// overlay returns a query with the parameters of over, and those of under that it does not name.
func overlay(over, under string) string {
	if over == "" || under == "" {
		return over + under
	}
	named, _ := url.ParseQuery(over) // a malformed pair names nothing
	pairs := slices.DeleteFunc(strings.Split(under, "&"), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		name, _ = url.QueryUnescape(name)
		return named.Has(name)
	})
	return strings.Join(append([]string{over}, pairs...), "&")
}

// fragmentWriter passes on the body of a successful response, and keeps the header to itself.
type fragmentWriter struct {
	httpwrap.Optional
	to     io.Writer
	header http.Header
	// copy gets the body too, where it is unsure that to leads straight to the recorder.
	copy   *bytes.Buffer
	status int
	err    error
}

var _ httpwrap.Writer = (*fragmentWriter)(nil)

func (w *fragmentWriter) Header() http.Header { return w.header }

func (w *fragmentWriter) WriteHeader(status int) {
	if w.status != 0 || status < http.StatusOK {
		return
	}
	if w.status = status; status >= http.StatusMultipleChoices {
		w.err = fmt.Errorf("it answered %d %s", status, http.StatusText(status))
	} else if httpcache.Canonical(w.header)["Content-Encoding"] != nil {
		w.err = errors.New("it is encoded, though its request has no Accept-Encoding")
	}
}

func (w *fragmentWriter) Write(data []byte) (n int, err error) {
	if w.WriteHeader(http.StatusOK); w.err != nil {
		return 0, w.err
	}
	n, w.err = w.to.Write(data)
	if w.copy != nil {
		w.copy.Write(data[:n])
	}
	return n, w.err
}

func (w *fragmentWriter) FlushError() error {
	if response, ok := w.to.(http.ResponseWriter); ok && w.err == nil {
		return http.NewResponseController(response).Flush()
	}
	return w.err
}

// Hijack refuses, because the connection belongs to the page.
func (w *fragmentWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return nil, nil, http.ErrNotSupported
}
