package cachespec_test

import (
	"bytes"
	"context"
	"fmt"
	"mime/multipart"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache/cachespec"
	"github.com/xacache/xacache/txm"
)

// lazySession writes its cookie as the header passes, and only if the handler asked for a token.
type lazySession struct {
	http.ResponseWriter
	token string
}

type lazySessionKey struct{}

func (w *lazySession) WriteHeader(status int) {
	if w.token != "" {
		w.Header().Add("Set-Cookie", "session="+w.token)
	}
	w.ResponseWriter.WriteHeader(status)
}

func TestATokenInALateCookieIsNotShared(t *testing.T) {
	anonymous := cacheID(component("cookie", "session")) + cacheID()
	for name, c := range map[string]struct {
		rules                    string
		transactional, varyEarly bool
	}{
		"Vary first":                     {rules: cacheID(), varyEarly: true},
		"Vary first, in a transaction":   {rules: cacheID(), varyEarly: true, transactional: true},
		"a rule found the cookie absent": {rules: anonymous},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, cachespec.Config{}, servlet("/form", c.rules), servlet("/plain", c.rules))
			s.mux.HandleFunc("/form", func(w http.ResponseWriter, r *http.Request) {
				session := r.Context().Value(lazySessionKey{}).(*lazySession)
				session.token = fmt.Sprint("token", s.runs.Add(1))
				fmt.Fprint(w, session.token)
			})
			if c.transactional {
				s.transactions()
			}
			inner := s.Handler
			s.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if c.varyEarly {
					w.Header().Add("Vary", "Cookie")
				}
				session := &lazySession{ResponseWriter: w}
				inner.ServeHTTP(session, r.WithContext(context.WithValue(r.Context(), lazySessionKey{}, session)))
			})
			for i := range 3 {
				assert.Equal(t, fmt.Sprint("token", i+1), s.get("/form"))
			}
			s.get("/plain")
			assert.True(t, s.stores("/plain"), "a page that brings no cookie is still stored")
		})
	}
}

func TestAnUploadOutlivesTheCallbacksOfItsTransaction(t *testing.T) {
	directory := t.TempDir()
	t.Setenv("TMPDIR", directory)
	s := newSite(t, cachespec.Config{})
	s.transactions()
	opened := os.ErrInvalid
	s.mux.HandleFunc("/upload", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, r.ParseMultipartForm(1))
		assert.NoError(t, txm.AfterCommit(r.Context(), func(context.Context) {
			var file multipart.File
			if file, opened = r.MultipartForm.File["photo"][0].Open(); opened == nil {
				opened = file.Close()
			}
		}))
	})
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	part, err := form.CreateFormFile("photo", "photo.jpg")
	require.NoError(t, err)
	fmt.Fprint(part, "more than fits in memory")
	require.NoError(t, form.Close())

	s.do(request(http.MethodPost, "/upload", body.String(), "Content-Type", form.FormDataContentType()))
	require.NoError(t, opened)
	left, err := os.ReadDir(directory)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestOneWaiterReplacesACancelledRenderThatAnswersWithAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, servlet("/slow", cacheID()))
		var runs atomic.Int64
		s.mux.HandleFunc("/slow", func(w http.ResponseWriter, r *http.Request) {
			runs.Add(1)
			select {
			case <-r.Context().Done(): // as when a query returns the context's error
				http.Error(w, "failed", http.StatusInternalServerError)
			case <-time.After(time.Second):
				fmt.Fprint(w, "page")
			}
		})
		ctx, leave := context.WithCancel(t.Context())
		var clients sync.WaitGroup
		clients.Go(func() { s.do(get("/slow").WithContext(ctx)) })
		synctest.Wait()
		for range 50 {
			clients.Go(func() { assert.Equal(t, "page", s.get("/slow")) })
		}
		synctest.Wait()
		leave()
		clients.Wait()
		assert.EqualValues(t, 2, runs.Load())
	})
}
