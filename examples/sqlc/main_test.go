package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// start runs the service until the test ends. Its result sends a GET, or with a body a POST.
func start(t *testing.T, dsn, logDir string) func(path, body string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	served := make(chan error)
	go func() { served <- serve(t.Context(), listener, dsn, logDir) }()
	t.Cleanup(func() { assert.NoError(t, <-served) })
	return func(path, body string) string {
		method := http.MethodPost
		if body == "" {
			method = http.MethodGet
		}
		request, err := http.NewRequestWithContext(t.Context(), method, "http://"+listener.Addr().String()+path, strings.NewReader(body))
		require.NoError(t, err)
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return strings.TrimSpace(fmt.Sprintf("%d %s", response.StatusCode, text))
	}
}

func TestService(t *testing.T) {
	dsn, logDir := pgtest.Database(t), t.TempDir()
	t.Run("transfers", func(t *testing.T) {
		send := start(t, dsn, logDir)
		assert.Equal(t, "404 no such account", send("/accounts/1", ""))
		assert.Equal(t, "204", send("/accounts", `{"ID": 1, "Balance": 100}`))
		assert.Equal(t, "204", send("/accounts", `{"ID": 2}`))
		assert.Equal(t, "200 0", send("/accounts/2", ""))
		assert.Equal(t, "204", send("/transfers", `{"From": 1, "To": 2, "Amount": 30}`))
		assert.Contains(t, send("/transfers", `{"From": 1, "To": 2, "Amount": 71}`), "409")
		assert.Contains(t, send("/transfers", `{"From": 9, "To": 2, "Amount": 1}`), "404")
		assert.Contains(t, send("/transfers", `{"Amount": -1}`), "400")
		assert.Equal(t, "200 70", send("/accounts/1", ""))
		assert.Equal(t, "200 30", send("/accounts/2", ""))
	})
	t.Run("after a restart the cache answers", func(t *testing.T) {
		_, err := pgtest.Pool(t, dsn, 1).Exec(context.Background(), `delete from account`)
		require.NoError(t, err)
		assert.Equal(t, "200 30", start(t, dsn, logDir)("/accounts/2", ""))
	})
}
