package txm_test

import (
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

type reply struct {
	status          int
	body            string
	header, trailer http.Header
}

// post sends one request to a server whose handler uses the resource "a" and then calls handler.
func (w *world) post(ctx context.Context, config txm.MiddlewareConfig, handler http.HandlerFunc) (reply, error) {
	a := w.volatile("a")
	server := httptest.NewUnstartedServer(w.Middleware(config)(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		assert.NoError(w.t, use(r.Context(), a))
		handler(rw, r)
	})))
	server.Config.ErrorLog = log.New(w, "", 0)
	server.Start()
	defer server.Close()

	request, err := http.NewRequestWithContext(ctx, http.MethodPost, server.URL, strings.NewReader("request"))
	require.NoError(w.t, err)
	response, err := server.Client().Do(request)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return reply{response.StatusCode, string(body), response.Header, response.Trailer}, err
}

func answer(status int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Set-Cookie", "order=1")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, "handler")
	}
}

const (
	requestCommitted  = "a.start a.end a.commit1 "
	requestRolledBack = "a.start a.end(fail) a.rollback "
)

func TestMiddlewareFollowsTheStatus(t *testing.T) {
	w, _, _ := start(t)
	for status, calls := range map[int]string{201: requestCommitted, 300: requestCommitted, 400: requestRolledBack, 502: requestRolledBack} {
		got, err := w.post(t.Context(), txm.MiddlewareConfig{}, answer(status))
		require.NoError(t, err)
		assert.Equal(t, status, got.status)
		assert.Equal(t, "handler", got.body)
		assert.Equal(t, "order=1", got.header.Get("Set-Cookie"))
		w.expect(calls)
	}
	got, err := w.post(t.Context(), txm.MiddlewareConfig{}, func(http.ResponseWriter, *http.Request) {})
	require.NoError(t, err)
	assert.Equal(t, http.StatusOK, got.status)
	w.expect(requestCommitted)
}

func TestMiddlewareNeverSendsSuccessForAFailedCommit(t *testing.T) {
	for failure, status := range map[error]int{
		coded(xa.RolledBackIntegrity): 500, coded(xa.RolledBackTransient): 503, xa.ErrConflict: 500, coded(xa.HeuristicMixed): 500,
	} {
		w, _, _ := start(t)
		w.fail("a.commit1", failure)
		got, err := w.post(t.Context(), txm.MiddlewareConfig{}, func(rw http.ResponseWriter, r *http.Request) {
			answer(http.StatusOK)(rw, r)
			_, _ = rw.Write(make([]byte, 1<<20)) // more than net/http would buffer
			assert.ErrorIs(t, http.NewResponseController(rw).Flush(), http.ErrNotSupported)
		})
		require.NoError(t, err)
		assert.Equal(t, status, got.status, "%v", failure)
		assert.Equal(t, http.StatusText(status)+"\n", got.body)
		assert.Empty(t, got.header.Get("Set-Cookie"))
		assert.Contains(t, w.log(), "a request's transaction failed")
	}
}

func TestMiddlewareOnError(t *testing.T) {
	w, _, _ := start(t)
	config := txm.MiddlewareConfig{MaxBodyBytes: 6, OnError: func(w http.ResponseWriter, r *http.Request, err error) {
		assert.Nil(t, txm.FromContext(r.Context()))
		http.Error(w, err.Error(), http.StatusTeapot)
	}}
	for message, handler := range map[string]http.HandlerFunc{
		"over 6 bytes": answer(http.StatusOK),
		"boom":         func(_ http.ResponseWriter, r *http.Request) { _ = w.SetRollbackOnly(r.Context(), errBoom) },
	} {
		got, err := w.post(t.Context(), config, handler)
		require.NoError(t, err)
		assert.Equal(t, http.StatusTeapot, got.status)
		assert.Contains(t, got.body, message)
		w.expect(requestRolledBack)
	}
}

func TestMiddlewarePanic(t *testing.T) {
	w, _, _ := start(t)
	for _, handler := range []http.HandlerFunc{
		func(rw http.ResponseWriter, r *http.Request) { answer(http.StatusOK)(rw, r); panic("in the handler") },
		answer(0),
	} {
		_, err := w.post(t.Context(), txm.MiddlewareConfig{}, handler)
		require.Error(t, err)
		w.expect(requestRolledBack)
	}
	assert.Contains(t, w.log(), "in the handler")
}

func TestMiddlewareTimeoutAndDisconnect(t *testing.T) {
	w, _, _ := start(t)
	ctx, disconnect := context.WithCancel(t.Context())
	_, err := w.post(ctx, txm.MiddlewareConfig{}, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.ReadAll(r.Body)
		disconnect()
		<-r.Context().Done()
	})
	require.ErrorIs(t, err, context.Canceled)
	w.expect(requestRolledBack)
	assert.Empty(t, w.log())

	recorder, config := httptest.NewRecorder(), txm.MiddlewareConfig{Options: txm.Options{Timeout: time.Millisecond}}
	w.Middleware(config)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		<-xa.FromContext(r.Context()).Done()
	})).ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/", nil))
	assert.Equal(t, http.StatusServiceUnavailable, recorder.Code)
}

func TestMiddlewareRetries(t *testing.T) {
	w, _, _ := start(t)
	config, attempts := txm.MiddlewareConfig{Options: txm.Options{Retries: 2}}, 0
	echo := func(rw http.ResponseWriter, r *http.Request) {
		rw.Header().Add("Attempt", "once")
		switch attempts++; attempts {
		case 1:
			_ = w.SetRollbackOnly(r.Context(), xa.ErrConflict)
			rw.WriteHeader(http.StatusInternalServerError)
		case 2:
			w.fail("a.commit1", coded(xa.RolledBackTransient))
		default:
			w.on("a.commit1", nil)
		}
		_, _ = io.Copy(rw, r.Body)
	}
	got, err := w.post(t.Context(), config, echo)
	require.NoError(t, err)
	assert.Equal(t, http.StatusOK, got.status)
	assert.Equal(t, "request", got.body)
	assert.Equal(t, []string{"once"}, got.header["Attempt"])
	w.expect(requestRolledBack + requestCommitted + requestCommitted)

	config.MaxBodyBytes = 6
	got, err = w.post(t.Context(), config, echo)
	require.NoError(t, err)
	assert.Equal(t, http.StatusRequestEntityTooLarge, got.status)
	w.expect("")
}

func TestMiddlewareKeepsTheRulesOfResponses(t *testing.T) {
	w, _, _ := start(t)
	got, err := w.post(t.Context(), txm.MiddlewareConfig{}, func(rw http.ResponseWriter, _ *http.Request) {
		controller := http.NewResponseController(rw)
		assert.NoError(t, controller.SetReadDeadline(time.Time{}))
		assert.NoError(t, controller.SetWriteDeadline(time.Time{}))
		rw.Header().Set("Trailer", "Sum")
		rw.WriteHeader(http.StatusEarlyHints)
		_, _ = io.WriteString(rw, "<html>")
		rw.WriteHeader(http.StatusNotFound)
		rw.Header().Set("Sum", "1")
		rw.Header().Set("Late", "1")
	})
	require.NoError(t, err)
	assert.Equal(t, http.StatusOK, got.status)
	assert.Contains(t, got.header.Get("Content-Type"), "text/html")
	assert.Empty(t, got.header.Get("Late"))
	assert.Equal(t, "1", got.trailer.Get("Sum"))
	w.expect(requestCommitted)
}
