package cachespec

import (
	"bufio"
	"bytes"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"sync"

	"github.com/xacache/xacache/internal/httpcache"
	"github.com/xacache/xacache/internal/httpwrap"
)

var (
	errStreamed   = refusal("the response is streamed")
	errHijacked   = refusal("the connection was hijacked")
	errFailedLate = refusal("the handler failed after its response had begun")
)

// recorder holds a response back until it is complete, or until it proves unfit to store. From then on it
// passes everything through.
type recorder struct {
	httpwrap.Optional
	client http.ResponseWriter
	limit  int64
	// conditional is the request as it came, if the handler is not shown its conditions.
	conditional *http.Request
	// judge sees the status and the header. An error ends the recording.
	judge func(status int, header http.Header) error
	// sending may add to the header. Its argument says why the recording ended early, if it did.
	sending func(early error)
	// headerSent, unless nil, runs once the client's writer has the header, and before it has the body.
	headerSent func()

	// before is the header that outer handlers had set, and header is the one at WriteHeader.
	before, header http.Header
	status         int
	// mu orders the handler's writes with the reads of goroutines that include into buffers of their own.
	mu   sync.Mutex
	body []byte
	sent bool

	// muted says that the client has had a 304 in place of the body.
	muted bool
	// restated says that the handler tried to change the status after the response had begun.
	restated bool
}

var _ httpwrap.Writer = (*recorder)(nil)

func (r *recorder) Header() http.Header { return r.client.Header() }

func (r *recorder) WriteHeader(status int) {
	switch {
	case r.status != 0:
		r.restated = r.restated || status != r.status && status >= http.StatusOK
	case status < http.StatusOK && status != http.StatusSwitchingProtocols:
		r.client.WriteHeader(status)
	default:
		r.status, r.header = status, r.client.Header().Clone()
		if err := r.judge(status, httpcache.Canonical(r.header)); err != nil {
			_ = r.send(err) // there is no body yet to fail
		}
	}
}

// begin gives the response the default status, unless it has one.
func (r *recorder) begin() {
	if r.status == 0 {
		r.WriteHeader(http.StatusOK)
	}
}

// failedLate reports whether the handler answered with an error after its response had begun. A writer in
// between may swallow the second status, but not the two headers that http.Error sets.
func (r *recorder) failedLate() bool {
	fromError := func(header http.Header) bool {
		return header.Get("Content-Type") == "text/plain; charset=utf-8" && header.Get("X-Content-Type-Options") == "nosniff"
	}
	return r.restated || fromError(r.Header()) && !fromError(r.header)
}

func (r *recorder) Write(data []byte) (int, error) {
	r.begin()
	if !r.sent && int64(len(r.body)+len(data)) > r.limit {
		if err := r.send(errTooLarge); err != nil {
			return 0, err
		}
	}
	switch {
	case !r.sent:
		r.mu.Lock()
		r.body = append(r.body, data...)
		r.mu.Unlock()
	case !r.muted:
		return r.client.Write(data)
	}
	return len(data), nil
}

// ReadFrom lets the server use sendfile for a response that is being passed through.
func (r *recorder) ReadFrom(source io.Reader) (int64, error) {
	if r.sent && !r.muted {
		return io.Copy(r.client, source)
	}
	return r.Optional.ReadFrom(source)
}

// send passes on what has been held back, unless that has been done.
func (r *recorder) send(early error) (err error) {
	if r.sent {
		return nil
	}
	r.markSent()
	// As without a recorder, what the handler has set since WriteHeader can only be a trailer.
	header := r.client.Header()
	latest := maps.Clone(header)
	clear(header)
	maps.Copy(header, r.header.Clone())
	r.sending(early)

	if r.muted = r.conditional != nil && r.status == http.StatusOK && httpcache.NotModified(r.conditional, header); r.muted {
		httpcache.WriteNotModified(r.client)
	} else {
		r.client.WriteHeader(r.status)
	}
	if r.headerSent != nil {
		r.headerSent()
	}
	if r.muted {
		return nil
	}
	if len(r.body) > 0 {
		_, err = r.client.Write(r.body)
	}
	for name, values := range latest {
		if isTrailer(name, httpcache.Canonical(r.header)) {
			header[name] = values
		}
	}
	return err
}

func isTrailer(name string, header http.Header) bool {
	for declared := range httpcache.Elements(header["Trailer"]) {
		if strings.EqualFold(declared, name) {
			return true
		}
	}
	return strings.HasPrefix(name, http.TrailerPrefix)
}

// reset takes back a response that has not been sent.
func (r *recorder) reset() {
	clear(r.client.Header())
	maps.Copy(r.client.Header(), r.before)
}

// FlushError serves http.ResponseController.
func (r *recorder) FlushError() error {
	r.begin()
	if err := r.send(errStreamed); err != nil {
		return err
	}
	return http.NewResponseController(r.client).Flush()
}

func (r *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if r.status != 0 {
		if err := r.send(errHijacked); err != nil {
			return nil, nil, err
		}
	}
	conn, buffers, err := http.NewResponseController(r.client).Hijack()
	r.restated = r.restated || err != nil // gin drops the status that follows even a failed hijack
	if err == nil && !r.sent {
		r.status = http.StatusSwitchingProtocols
		r.markSent()
		r.sending(errHijacked)
	}
	return conn, buffers, err
}

// length is that of the body so far.
func (r *recorder) length() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.body)
}

// holds reports whether the body has data from start to end.
func (r *recorder) holds(start, end int, data []byte) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return bytes.Equal(r.body[start:end], data)
}

func (r *recorder) markSent() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sent = true
}

func (r *recorder) isSent() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sent
}
