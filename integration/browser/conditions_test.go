package browser

import (
	"errors"
	"log/slog"
	"net/http/httptest"
	"regexp"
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

func TestConditionsOnThePage(t *testing.T) {
	b := newTab(t)
	db := fakedb.NewDatabase(fakedb.NewServer("orders"), fakedb.Reliable, participant.Traits{LastResource: true})
	tm, err := txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{db}, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	defer tm.Close()
	server := httptest.NewServer(admin.New(tm, admin.Config{}))
	defer server.Close()

	db.Health.Record("sweeping", errors.New(markup))
	b.MustNavigate(server.URL)
	b.await("#health", "Not ready")
	b.await("#attention", `Retrying[^]*orders: sweeping[^]*`+regexp.QuoteMeta(markup))
	assert.Empty(t, b.MustElements("img"))

	db.Health.Record("fencing", health.NeedsOperator(errors.New("permission denied")))
	b.await("#health", "Needs an operator")
	b.await("#attention", `Needs an operator[^]*orders: fencing[^]*permission denied`)
	b.look("conditions", 1200)

	db.Health.Record("sweeping", nil)
	db.Health.Record("fencing", nil)
	b.await("#health", "Healthy")
}
