package main

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gorm.io/gorm"

	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { os.Exit(mariatest.Wrap(pgtest.Wrap(m)).Run()) }

const want = `apple: database 1, cache 1
bread: database 0, cache 0
cheese: database 0, cache 0
dates: database 4, cache 4
`

func TestTour(t *testing.T) {
	for name, database := range map[string]func(testing.TB) string{
		"postgres": pgtest.Database,
		"mariadb":  func(tb testing.TB) string { return mariatest.Database(tb).FormatDSN() },
	} {
		t.Run(name, func(t *testing.T) {
			s, err := open(t.Context(), database(t))
			defer s.close()
			require.NoError(t, err)
			for _, prepare := range []bool{false, true} {
				s.orm = s.orm.Session(&gorm.Session{PrepareStmt: prepare})
				var out strings.Builder
				require.NoError(t, s.tour(t.Context(), &out))
				assert.Equal(t, want, out.String(), "PrepareStmt: %t", prepare)
			}
		})
	}
}
