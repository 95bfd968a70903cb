package health

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWatcherThatIsWellDoesNotHideOneThatIsNot(t *testing.T) {
	var set Set
	var state error
	well := func() error { return nil }
	set.Watch("following", well)
	stop := set.Watch("following", func() error { return state })
	set.Watch("following", well)
	assert.Empty(t, set.Conditions())

	state = errors.New("behind")
	conditions := set.Conditions()
	require.Len(t, conditions, 1)
	assert.Equal(t, state, conditions[0].Err)
	assert.Equal(t, conditions, set.Conditions(), "the condition keeps the time at which it was first seen")

	stop()
	assert.Empty(t, set.Conditions())
}
