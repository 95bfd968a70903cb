package admin_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/admin"
	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func newManager(t *testing.T, resources ...xa.Resource) *txm.Manager {
	tm, err := txm.Open(t.Context(), txm.Config{Resources: resources, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, tm.Close()) })
	return tm
}

// send takes headers as names and values in turn.
func send(h http.Handler, method, path, body string, headers ...string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder()
	r.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	h.ServeHTTP(w, r)
	return w
}

func TestAnyPrefix(t *testing.T) {
	h := admin.New(newManager(t), admin.Config{})
	for _, prefix := range []string{"", "/ops", "/v1.2/ops.d", "/assets", "/actions", "/ready"} {
		for _, mounted := range []http.Handler{h, http.StripPrefix(prefix, h)} {
			for path, want := range map[string]string{"/": "<h1>", "/assets/page.js": "poll()", "/status.json": `"ready":true`, "/ready": "ready"} {
				w := send(mounted, http.MethodGet, prefix+path, "")
				assert.Contains(t, w.Body.String(), want, prefix+path)
			}
		}
	}
	assert.Equal(t, "./ops/", send(http.StripPrefix("/x/ops", h), http.MethodGet, "/x/ops", "").Header().Get("Location"))
}

func TestActionsAreGuardedAndLogged(t *testing.T) {
	const path = "/actions/recover"
	tm := newManager(t)
	assert.Equal(t, http.StatusForbidden, send(admin.New(tm, admin.Config{}), http.MethodPost, path, "{}").Code)

	var log bytes.Buffer
	h := admin.New(tm, admin.Config{
		Logger: slog.New(slog.NewTextHandler(&log, nil)),
		Authorize: func(r *http.Request, _ string) (string, error) {
			if r.Header.Get("Who") == "nobody" {
				return "", errors.New("a private reason")
			}
			return "on-call", nil
		},
	})
	for _, header := range [][]string{{"Who", "nobody"}, {"Sec-Fetch-Site", "cross-site"}, {"Origin", "https://other.test"}, {"Content-Type", "text/plain"}} {
		w := send(h, http.MethodPost, path, "{}", header...)
		assert.Equal(t, http.StatusForbidden, w.Code, header)
		assert.NotContains(t, w.Body.String(), "private")
	}
	assert.Equal(t, 4, strings.Count(log.String(), "denied"))
	assert.Equal(t, http.StatusMethodNotAllowed, send(h, http.MethodGet, path, "").Code)
	assert.Equal(t, http.StatusBadRequest, send(h, http.MethodPost, path, `{"priview": true}`).Code)
	assert.Equal(t, http.StatusBadRequest, send(h, http.MethodPost, path, `{"target": "`+strings.Repeat("x", 1<<15)+`"}`).Code)
	assert.Equal(t, http.StatusConflict, send(h, http.MethodPost, "/actions/resolve", "{}").Code, "there is no log")
	assert.NotContains(t, log.String(), "done")

	assert.Equal(t, http.StatusOK, send(h, http.MethodPost, path, "{}").Code)
	assert.Regexp(t, `action done" action=recover .*operator=on-call`, log.String())
}

type unreachable struct{ xa.Resource }

func (unreachable) Name() string { return "far" }
func (unreachable) Recover(context.Context) ([]xa.Xid, error) {
	return nil, errors.New("cannot reach postgres://app:secret@far/db")
}

func TestNoPasswordKeyOrValueIsShown(t *testing.T) {
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "caches"})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, caches.Close()) })
	values, err := cache.Create(caches, "values", cache.Config[string, string]{})
	require.NoError(t, err)
	tm := newManager(t, caches, unreachable{})
	h := admin.New(tm, admin.Config{})
	require.Error(t, tm.Run(t.Context(), func(ctx context.Context) error {
		return errors.Join(values.Put(ctx, "secret", "secret"), errors.New("secret"))
	}))

	assert.Equal(t, http.StatusServiceUnavailable, send(h, http.MethodGet, "/ready", "").Code)
	for _, path := range []string{"/ready", "/status.json", "/dashboard.json"} {
		body := send(h, http.MethodGet, path, "").Body.String()
		assert.Contains(t, body, "cannot reach postgres://app:")
		assert.NotContains(t, body, "secret")
	}
}
