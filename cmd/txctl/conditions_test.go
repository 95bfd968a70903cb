package main

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/admin"
	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestStatusAndReadinessShowConditions(t *testing.T) {
	db := fakedb.NewDatabase(fakedb.NewServer("orders"), fakedb.Reliable, participant.Traits{LastResource: true})
	tm, err := txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{db}, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	defer tm.Close()
	handler := admin.New(tm, admin.Config{})
	server := httptest.NewServer(handler)
	defer server.Close()
	readiness := func() int {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/ready", nil))
		return w.Code
	}
	txctl(t, 0, "", "status", "--url", server.URL)

	db.Health.Record("sweeping", errors.New("cannot reach postgres://app:secret@far/db"))
	output := txctl(t, 3, "", "status", "--url", server.URL)
	assert.Regexp(t, `Recovery: +complete(?s).*Retrying: +orders: sweeping, for \d+s: cannot reach`, output)
	assert.NotContains(t, output, "secret")
	assert.Equal(t, http.StatusServiceUnavailable, readiness())

	db.Health.Record("sweeping", health.NeedsOperator(errors.New("permission denied")))
	assert.Regexp(t, `Needs an operator: +orders: sweeping.*permission denied`, txctl(t, 3, "", "status", "--url", server.URL))
	assert.Equal(t, http.StatusOK, readiness())
}
