package browser

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/admin"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/txm"
)

// The tests of txctl read a real roster through the handler. This one is about how the page shows it.
func TestReplicasOnThePage(t *testing.T) {
	b := newTab(t)
	tm, err := txm.Open(t.Context(), txm.Config{})
	require.NoError(t, err)
	defer tm.Close()
	replicas, err := json.Marshal([]ops.Replica{
		{ID: "00000000000000a1", Host: markup, State: ops.ReplicaLive, SilenceSeconds: 0.4, LagSeconds: 0.025},
		{ID: "00000000000000b2", Host: "web-2", State: ops.ReplicaSilent, Disk: true, SilenceSeconds: 600},
	})
	require.NoError(t, err)
	handler, mux := admin.New(tm, admin.Config{}), http.NewServeMux()
	mux.Handle("/", handler)
	mux.HandleFunc("/cluster/dashboard.json", func(w http.ResponseWriter, r *http.Request) {
		alone := httptest.NewRecorder()
		handler.ServeHTTP(alone, r)
		_, _ = w.Write(bytes.Replace(alone.Body.Bytes(), []byte(`"replicas":[]`), append([]byte(`"replicas":`), replicas...), 1))
	})
	server := httptest.NewServer(mux)
	defer server.Close()

	b.MustNavigate(server.URL + "/alone/")
	b.await("#health", "Healthy")
	assert.False(t, b.MustElement("#replicas-card").MustVisible())

	b.MustNavigate(server.URL + "/cluster/")
	b.await("#replicas", regexp.QuoteMeta(markup)+`[^]*live[^]*in the database[^]*25 ms[^]*web-2[^]*silent[^]*on its disk[^]*10 min ago`)
	b.await("#live", "1 live")
	assert.Empty(t, b.MustElements("img"))
	b.look("replicas", 1200)
}
