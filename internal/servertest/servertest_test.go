package servertest

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/internal/throwaway"
)

// verdict records how a test would have ended.
type verdict struct {
	testing.TB
	outcome string
}

func (v *verdict) Errorf(string, ...any) {}
func (v *verdict) FailNow()              { v.outcome = "failed"; runtime.Goexit() }
func (v *verdict) Skip(...any)           { v.outcome = "skipped"; runtime.Goexit() }

func TestMissingServerFailsOnlyInCI(t *testing.T) {
	for ci, want := range map[string]string{"true": "failed", "": "skipped"} {
		t.Setenv("CI", ci)
		v := &verdict{TB: t}
		done := make(chan struct{})
		go func() {
			defer close(done)
			RequireStarted(v, fmt.Errorf("PostgreSQL is %w", throwaway.ErrNotInstalled)) //nolint:testifylint // v ends this goroutine, not the test
		}()
		<-done
		assert.Equal(t, want, v.outcome, "CI=%s", ci)
	}
}
