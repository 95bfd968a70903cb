package txm_test

import (
	"bytes"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestMiddlewareKeepsTheWritersInterfacesWithoutSendingEarly(t *testing.T) {
	for _, commits := range []bool{true, false} {
		w, _, _ := start(t)
		want := reply{status: http.StatusOK, body: "string, reader"}
		if !commits {
			w.fail("a.commit1", coded(xa.RolledBackIntegrity))
			want = reply{status: http.StatusInternalServerError, body: "Internal Server Error\n"}
		}
		got, err := w.post(t.Context(), txm.MiddlewareConfig{}, func(rw http.ResponseWriter, _ *http.Request) {
			_, _ = rw.(io.StringWriter).WriteString("string, ")
			_, _ = rw.(io.ReaderFrom).ReadFrom(io.LimitReader(strings.NewReader("reader"), 6))
			rw.(http.Flusher).Flush()
			assert.Empty(t, rw.(interface{ CloseNotify() <-chan bool }).CloseNotify())
			assert.ErrorIs(t, rw.(http.Pusher).Push("/style.css", nil), http.ErrNotSupported)
			_, _, err := rw.(http.Hijacker).Hijack()
			assert.ErrorIs(t, err, http.ErrNotSupported)
			assert.NoError(t, http.NewResponseController(rw).EnableFullDuplex())
		})
		require.NoError(t, err)
		assert.Equal(t, want, reply{status: got.status, body: got.body})
	}
}

func TestMiddlewareRemovesTheUploadsOfEveryAttempt(t *testing.T) {
	w, _, _ := start(t)
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	files := func() []os.DirEntry {
		found, err := os.ReadDir(dir)
		require.NoError(t, err)
		return found
	}
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	file, err := form.CreateFormFile("file", "a.txt")
	require.NoError(t, err)
	_, _ = io.WriteString(file, "content")
	require.NoError(t, form.Close())
	request := httptest.NewRequest(http.MethodPost, "/", &body)
	request.Header.Set("Content-Type", form.FormDataContentType())

	attempts := 0
	handler := w.Middleware(txm.MiddlewareConfig{Options: txm.Options{Retries: 1}})(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, r.ParseMultipartForm(0))
		assert.Len(t, files(), 1)
		if attempts++; attempts == 2 {
			panic("in the second attempt")
		}
		_ = w.SetRollbackOnly(r.Context(), xa.ErrConflict)
	}))
	assert.Panics(t, func() { handler.ServeHTTP(httptest.NewRecorder(), request) })
	assert.Empty(t, files())
}
