package txm

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"

	"github.com/xacache/xacache/internal/httpwrap"
	"github.com/xacache/xacache/xa"
)

const defaultMaxBodyBytes = 8 << 20

// errErrorStatus rolls back the transaction of a handler whose own response says that it failed.
var errErrorStatus = errors.New("the handler answered with an error status")

// MiddlewareConfig configures [Manager.Middleware]. The zero value works.
type MiddlewareConfig struct {
	// Options are those of each request's transaction, except that the status decides what rolls back.
	// With Retries, the handler runs again when the commit loses a conflict, or when it has passed a
	// conflict to SetRollbackOnly.
	Options Options

	// MaxBodyBytes limits the response that is held back, and with Retries the request body that is kept.
	// Past it the transaction rolls back. The default is 8 MiB.
	MaxBodyBytes int64

	// OnError answers in the handler's place when its transaction did not commit, or may not have. The
	// default logs the error, and sends 503 if the request is worth repeating and otherwise 500.
	OnError func(w http.ResponseWriter, r *http.Request, err error)
}

// Middleware runs each request's handler in a transaction, which the request's context carries. A status
// of 400 or more rolls back, as does a panic. Any other response is held back until the transaction has
// committed, so a client never sees success for work that was lost.
//
// The handler's writer has the optional interfaces of net/http's, but flushing, hijacking and pushing give
// [http.ErrNotSupported], and http.Flusher does nothing. Leave streaming routes outside the middleware.
func (m *Manager) Middleware(config MiddlewareConfig) func(http.Handler) http.Handler {
	if config.MaxBodyBytes <= 0 {
		config.MaxBodyBytes = defaultMaxBodyBytes
	}
	config.Options.RollbackOn, config.Options.DontRollbackOn = nil, nil
	if config.OnError == nil {
		config.OnError = m.answerError
	}
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { m.serve(w, r, next, &config) })
	}
}

func (m *Manager) serve(w http.ResponseWriter, r *http.Request, next http.Handler, config *MiddlewareConfig) {
	body := func() io.ReadCloser { return r.Body }
	if config.Options.Retries > 0 && r.Body != nil {
		kept, err := io.ReadAll(http.MaxBytesReader(w, r.Body, config.MaxBodyBytes))
		if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
			http.Error(w, fmt.Sprintf("the request body is over %d bytes", config.MaxBodyBytes), http.StatusRequestEntityTooLarge)
			return
		} else if err != nil {
			http.Error(w, "the request body cannot be read", http.StatusBadRequest)
			return
		}
		body = func() io.ReadCloser { return io.NopCloser(bytes.NewReader(kept)) }
	}

	release := func(http.Header) {}
	defer func() { release(nil) }()
	var response *heldResponse
	err := m.RunWith(r.Context(), config.Options, func(ctx context.Context) error {
		release(nil) // that of the attempt before
		ctx, release = httpwrap.BeginHold(ctx, w)
		response = &heldResponse{client: w, header: w.Header().Clone(), limit: config.MaxBodyBytes}
		response.Optional = httpwrap.Complete(ctx, response, w)
		attempt := r.WithContext(ctx)
		attempt.Body = body()
		httpwrap.Serve(next, response, attempt)
		response.WriteHeader(http.StatusOK)
		if response.overflow == nil && response.status >= http.StatusBadRequest {
			return joinErrors(errErrorStatus, FromContext(ctx).doomCause())
		}
		return response.overflow
	})
	if err == nil || errors.Is(err, errErrorStatus) {
		response.send(release)
	} else {
		config.OnError(w, r, err)
	}
}

func (t *Transaction) doomCause() error {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.doom
}

func (m *Manager) answerError(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil || !errors.Is(err, xa.ErrRolledBack) { // a client that left is no news
		m.node.Logger.Error("xacache: a request's transaction failed", "method", r.Method, "path", r.URL.Path, "error", err)
	}
	status := http.StatusInternalServerError
	if !mayHaveCommitted(err) && (errors.Is(err, xa.ErrConflict) || errors.Is(err, xa.ErrTimeout) || errors.Is(err, ErrClosed)) {
		status = http.StatusServiceUnavailable
	}
	http.Error(w, http.StatusText(status), status)
}

// heldResponse is a response that the client has not seen yet. It has a header of its own, so that the
// cookies of a transaction that failed are not sent with the error.
type heldResponse struct {
	httpwrap.Optional
	client   http.ResponseWriter
	header   http.Header
	sent     http.Header // as it was at WriteHeader; what is added later can only be a trailer
	status   int
	body     bytes.Buffer
	limit    int64
	overflow error
}

var _ httpwrap.Writer = (*heldResponse)(nil)

func (h *heldResponse) Header() http.Header { return h.header }

func (h *heldResponse) WriteHeader(status int) {
	if status < 100 || status > 999 {
		panic(fmt.Sprintf("invalid WriteHeader code %d", status)) // as net/http would, but before the commit
	}
	if h.status == 0 && status >= http.StatusOK { // an informational response would come too late to help
		h.status, h.sent = status, h.header.Clone()
	}
}

func (h *heldResponse) Write(data []byte) (int, error) {
	h.WriteHeader(http.StatusOK)
	if h.overflow == nil && int64(h.body.Len()+len(data)) > h.limit {
		h.overflow = fmt.Errorf("txm: the response is over %d bytes; raise MiddlewareConfig.MaxBodyBytes, or serve it outside the middleware", h.limit)
	}
	if h.overflow != nil {
		return 0, h.overflow
	}
	return h.body.Write(data)
}

var errHeld = fmt.Errorf("txm: the response is held until the commit, so serve this route outside the middleware: %w", http.ErrNotSupported)

// FlushError, Hijack and Push refuse, because each would reach the client before the commit.
func (h *heldResponse) FlushError() error { return errHeld }

func (h *heldResponse) Hijack() (net.Conn, *bufio.ReadWriter, error) { return nil, nil, errHeld }

func (h *heldResponse) Push(string, *http.PushOptions) error { return http.ErrNotSupported }

func (h *heldResponse) send(release func(sent http.Header)) {
	w := h.client
	clear(w.Header())
	maps.Copy(w.Header(), h.sent)
	w.WriteHeader(h.status)
	release(w.Header())
	_, _ = h.body.WriteTo(w) // a client that has gone cannot be told
	maps.Copy(w.Header(), h.header)
}
