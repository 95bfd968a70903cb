package isolation_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/isolation"
)

func TestZeroLevelIsReadCommitted(t *testing.T) {
	var level isolation.Level
	assert.Equal(t, "ReadCommitted", level.String())
	assert.True(t, level.Valid())
}

func TestUnknownLevel(t *testing.T) {
	level := isolation.Serializable + 1
	assert.False(t, level.Valid())
	assert.Equal(t, "Level(4)", level.String())
	assert.Zero(t, level.Rules())
}
