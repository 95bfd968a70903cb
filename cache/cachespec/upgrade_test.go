package cachespec

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
)

// Release 1 stored responses that are unfit to share, and nothing in them says which.
func TestPagesOfRelease1AreOutOfReachAndItsCommandResultsAreNot(t *testing.T) {
	const (
		pagePrefix    = "R\xe9\x95\x985A\x89\xac\xff\xaeU\xd2"
		pageKey       = pagePrefix + "\x00\x00\x04http\vexample.com\x02/a\x00\x00\x03GET"
		commandPrefix = "\xebX\x11\x12=\xd9\x16\xc1O\x1c1\xbe"
	)
	caches, err := cache.NewManager(cache.ManagerConfig{})
	require.NoError(t, err)
	defer func() { require.NoError(t, caches.Close()) }()
	policy, err := New(caches, &Spec{Entries: []Entry{
		{Class: ClassServlet, Names: []string{"/a"}, CacheIDs: []CacheID{{}}},
		{Class: ClassCommand, Names: []string{"Find"}, CacheIDs: []CacheID{{}}},
	}}, Config{})
	require.NoError(t, err)
	require.NoError(t, policy.stores[""].Put(context.Background(), pageKey, &result{Status: http.StatusOK, Body: []byte("old")}))

	w := httptest.NewRecorder()
	policy.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "new") })).
		ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/a", nil))
	assert.Equal(t, "new", w.Body.String())
	assert.NotEqual(t, pagePrefix, policy.rules.Load().paths["/a"].keyPrefix)
	assert.Equal(t, commandPrefix, policy.rules.Load().commands["Find"].keyPrefix)
}
