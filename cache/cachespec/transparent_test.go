package cachespec_test

import (
	"bytes"
	"context"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache/cachespec"
)

type closeNotifier interface{ CloseNotify() <-chan bool }

// serverWriter has what net/http's writers have, and records the calls that reach it.
type serverWriter struct {
	*httptest.ResponseRecorder
	closed chan bool
	calls  []string
}

func (w *serverWriter) CloseNotify() <-chan bool { return w.closed }

func (w *serverWriter) Push(target string, _ *http.PushOptions) error {
	w.calls = append(w.calls, "push "+target)
	return nil
}

func (w *serverWriter) EnableFullDuplex() error {
	w.calls = append(w.calls, "duplex")
	return nil
}

func (w *serverWriter) ReadFrom(source io.Reader) (int64, error) {
	w.calls = append(w.calls, "read from")
	return io.Copy(w.ResponseRecorder, source)
}

func TestPagesAndFragmentsKeepTheWritersInterfaces(t *testing.T) {
	text := func(text string) io.Reader { return io.LimitReader(strings.NewReader(text), 99) }
	for _, path := range []string{"/b", "/a"} {
		s := newSite(t, cachespec.Config{}, always, servlet("/b", cacheID()))
		server := &serverWriter{ResponseRecorder: httptest.NewRecorder(), closed: make(chan bool)}
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) { assert.NoError(t, cachespec.Include(w, r, "/b")) })
		s.mux.HandleFunc("/b", func(w http.ResponseWriter, _ *http.Request) {
			assert.Equal(t, (<-chan bool)(server.closed), w.(closeNotifier).CloseNotify())
			assert.NoError(t, w.(http.Pusher).Push("/style.css", nil))
			assert.NoError(t, http.NewResponseController(w).EnableFullDuplex())
			_, _, err := w.(http.Hijacker).Hijack()
			assert.ErrorIs(t, err, http.ErrNotSupported)
			_, _ = w.(io.StringWriter).WriteString("one ")
			_, _ = w.(io.ReaderFrom).ReadFrom(text("two "))
			assert.Empty(t, server.Body.String())
			w.(http.Flusher).Flush()
			assert.True(t, server.Flushed)
			_, _ = w.(io.ReaderFrom).ReadFrom(text("three"))
		})
		s.ServeHTTP(server, get(path))
		assert.Equal(t, "one two three", server.Body.String())
		assert.Subset(t, server.calls, []string{"push /style.css", "duplex"})
		if path == "/b" {
			assert.Contains(t, server.calls, "read from", "a response that is passed through can use sendfile")
		}
	}
}

func TestCloseNotifyFollowsTheContextIfTheServerLacksIt(t *testing.T) {
	s := newSite(t, cachespec.Config{}, always)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, _ *http.Request) {
		closed := w.(closeNotifier).CloseNotify()
		assert.Empty(t, closed)
		cancel()
		assert.True(t, <-closed)
	})
	s.do(get("/a").WithContext(ctx))
}

func TestUploadsLeaveNoFiles(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	files := func() int {
		found, err := os.ReadDir(dir)
		require.NoError(t, err)
		return len(found)
	}
	upload := func(path string) *http.Request {
		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		file, err := form.CreateFormFile("file", "a.txt")
		require.NoError(t, err)
		_, _ = io.WriteString(file, "content")
		require.NoError(t, form.Close())
		return request(http.MethodPost, path, body.String(), "Content-Type", form.FormDataContentType())
	}
	parseUpload := func(r *http.Request) {
		assert.NoError(t, r.ParseMultipartForm(0))
		assert.Equal(t, 1, files())
	}
	s := newSite(t, cachespec.Config{IDGenerators: map[string]func(cachespec.Call) (string, bool){
		"Ids": func(call cachespec.Call) (string, bool) { parseUpload(call.Request); return "id", true },
	}}, servlet("/up/cached", cacheID(anyMethod)), servlet("/up/generated", cacheID("<idgenerator>Ids</idgenerator>")))
	s.mux.HandleFunc("/up/", func(_ http.ResponseWriter, r *http.Request) { parseUpload(r) })
	for _, path := range []string{"/up/unnamed", "/up/cached", "/up/generated"} {
		s.do(upload(path))
		assert.Zero(t, files(), path)
	}

	r := upload("/up/unnamed")
	parseUpload(r)
	s.do(r)
	assert.Equal(t, 1, files(), "an outer handler may still need the form that it parsed")
}
