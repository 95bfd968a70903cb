package manager_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestFailingTrimAffectsReadinessOnlyIfWaitingCanCureIt(t *testing.T) {
	t.Parallel()
	for failure, needsOperator := range map[string]bool{"disk_full": false, "insufficient_privilege": true} {
		t.Run(failure, func(t *testing.T) {
			t.Parallel()
			b := newBank(t, setup{})
			b.sites[0].exec(t, `create function refuse() returns trigger language plpgsql as $$ begin raise `+failure+`; end $$;
				create trigger refuse before delete on xacache_commits for each row execute function refuse()`)
			require.NoError(t, b.tm.Run(t.Context(), b.setting(1, 5)))

			recoverer := b.tm.Recovery()
			require.Eventually(t, func() bool { return len(recoverer.Report().Conditions) > 0 }, 30*time.Second, 10*time.Millisecond)
			since := recoverer.Report().Conditions[0].Since
			// The second failure shows that recovery has heard of the first.
			first := recoverer.Report().Conditions[0].Err
			require.Eventually(t, func() bool { return !errors.Is(recoverer.Report().Conditions[0].Err, first) }, 30*time.Second, 10*time.Millisecond)
			report := recoverer.Report()
			assert.Equal(t, since, report.Conditions[0].Since)
			assert.ErrorContains(t, report.Conditions[0].Err, failure)
			assert.Equal(t, needsOperator, report.Conditions[0].NeedsOperator)
			assert.Equal(t, needsOperator, report.Err() == nil, "readiness: %v", report.Err())

			b.sites[0].exec(t, `drop trigger refuse on xacache_commits`)
			require.Eventually(t, func() bool { return len(recoverer.Report().Conditions) == 0 }, 30*time.Second, 10*time.Millisecond)
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
			defer cancel()
			assert.NoError(t, recoverer.Wait(ctx))
		})
	}
}
