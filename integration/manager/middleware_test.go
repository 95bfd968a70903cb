package manager_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
)

func TestMiddlewareAndADeferredConstraint(t *testing.T) {
	for name, protocol := range protocols {
		t.Run(name, func(t *testing.T) {
			b := newBank(t, setup{protocol: protocol})
			server := httptest.NewServer(b.tm.Middleware(txm.MiddlewareConfig{})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				_, err := b.db.Exec(r.Context(), `insert into payment values ($1::text::int)`, r.FormValue("to"))
				assert.NoError(t, err, "the constraint is not checked yet")
				assert.NoError(t, b.set(r.Context(), 1, 1))
				w.WriteHeader(http.StatusCreated)
				_, _ = io.WriteString(w, "paid")
			})))
			defer server.Close()
			pay := func(to string) (status int, body string) {
				response, err := server.Client().Post(server.URL+"?to="+to, "", nil)
				require.NoError(t, err)
				defer response.Body.Close()
				data, err := io.ReadAll(response.Body)
				require.NoError(t, err)
				return response.StatusCode, string(data)
			}

			status, body := pay("404")
			assert.Equal(t, http.StatusInternalServerError, status)
			assert.NotContains(t, body, "paid")
			b.expect(before)

			status, body = pay("2")
			assert.Equal(t, http.StatusCreated, status)
			assert.Equal(t, "paid", body)
			b.expect(1)
			assert.Equal(t, 1, b.sites[0].count(t, `payment`))
		})
	}
}
