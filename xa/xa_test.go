package xa_test

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/xacache/xacache/xa"
)

func TestNewXidLimits(t *testing.T) {
	longest := strings.Repeat("x", xa.MaxIDBytes)
	_, err := xa.NewXid(math.MaxInt32, longest, longest)
	require.NoError(t, err)
	for message, parts := range map[string]struct {
		format         int32
		global, branch string
	}{
		"negative":                {-1, "g", ""},
		"global id has 0":         {0, "", ""},
		"global id has 65":        {0, longest + "x", ""},
		"branch qualifier has 65": {0, "g", longest + "x"},
	} {
		_, err := xa.NewXid(parts.format, parts.global, parts.branch)
		assert.ErrorContains(t, err, message)
	}
}

func TestXidTextRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := func(label string, least int) string {
			tricky := rapid.SampledFrom([]byte("a~:'"))
			return string(rapid.SliceOfN(rapid.OneOf(rapid.Byte(), tricky), least, xa.MaxIDBytes).Draw(t, label))
		}
		format, global, branch := rapid.Int32Min(0).Draw(t, "format"), id("global", 1), id("branch", 0)
		xid, err := xa.NewXid(format, global, branch)
		require.NoError(t, err)
		require.Regexp(t, `^[A-Za-z0-9_.:~-]{1,199}$`, xid.String())

		parsed, err := xa.ParseXid(xid.String())
		require.NoError(t, err)
		require.Equal(t, []any{format, global, branch}, []any{parsed.Format(), parsed.GlobalID(), parsed.BranchQualifier()})
	})
}

func TestParseXidTakesOneSpelling(t *testing.T) {
	for _, text := range []string{
		"", "xa:1:g", "xa:1:g:b:c", "xb:1:g:b", "xa:01:g:b", "xa:+1:g:b", "xa:-1:g:b", "xa:4294967297:g:b",
		"xa:1::b", "xa:1:~Zw:b", "xa:1:~!:b", "xa:1:a b:c", xa.Xid{}.String(),
	} {
		_, err := xa.ParseXid(text)
		assert.ErrorContains(t, err, "is not a branch id", text)
	}
}

func TestCodesMatchErrors(t *testing.T) {
	cause := errors.New("cause")
	for code, wanted := range map[xa.Code][]error{
		xa.RolledBack:          {xa.ErrRolledBack},
		xa.RolledBackIntegrity: {xa.ErrRolledBack},
		xa.RolledBackDeadlock:  {xa.ErrRolledBack, xa.ErrConflict},
		xa.RolledBackTransient: {xa.ErrRolledBack, xa.ErrConflict},
		xa.RolledBackTimeout:   {xa.ErrRolledBack, xa.ErrTimeout},
		xa.HeuristicMixed:      {xa.ErrHeuristic},
		xa.HeuristicHazard:     {xa.ErrHeuristic},
		xa.Retry:               nil,
		xa.Unavailable:         nil,
	} {
		err := fmt.Errorf("wrapped: %w", &xa.Error{Code: code, Err: cause})
		var matched []error
		for _, target := range []error{xa.ErrRolledBack, xa.ErrConflict, xa.ErrTimeout, xa.ErrHeuristic, xa.ErrOutcomeUnknown} {
			if errors.Is(err, target) {
				matched = append(matched, target)
			}
		}
		assert.Equal(t, wanted, matched, code)
		assert.ErrorIs(t, err, cause)
		assert.Equal(t, code, xa.CodeOf(err))
	}
	assert.Zero(t, xa.CodeOf(nil))
	assert.Equal(t, xa.Unavailable, xa.CodeOf(cause))
	assert.EqualError(t, &xa.Error{Code: xa.UnknownXid}, "XAER_NOTA")
	assert.EqualError(t, &xa.Error{Code: 42, Err: cause}, "cause (XA code 42)")
}

func TestHeuristicErrorSumsUp(t *testing.T) {
	const commit, rollback, mixed, hazard = xa.HeuristicCommit, xa.HeuristicRollback, xa.HeuristicMixed, xa.HeuristicHazard
	for _, test := range []struct {
		committed bool
		branches  []xa.Code
		code      xa.Code
		harmless  bool
	}{
		{true, []xa.Code{0, commit}, commit, true},
		{true, []xa.Code{0, rollback}, mixed, false},
		{true, []xa.Code{rollback, rollback}, rollback, false},
		{true, []xa.Code{0, hazard}, hazard, false},
		{true, []xa.Code{0, rollback, hazard}, mixed, false},
		{false, []xa.Code{0, rollback}, rollback, true},
		{false, []xa.Code{commit}, commit, false},
		{false, []xa.Code{mixed, hazard}, mixed, false},
	} {
		err := &xa.HeuristicError{Committed: test.committed}
		for _, code := range test.branches {
			err.Branches = append(err.Branches, xa.BranchOutcome{Resource: "r", Code: code})
		}
		assert.Equal(t, test.code, xa.CodeOf(err), "%+v", test)
		assert.Equal(t, test.harmless, err.Harmless(), "%+v", test)
		assert.ErrorIs(t, err, xa.ErrHeuristic)
	}
}

func TestContext(t *testing.T) {
	tx := &struct{ xa.Transaction }{}
	inside := xa.NewContext(t.Context(), tx)
	assert.Same(t, tx, xa.FromContext(inside))
	_, err := xa.Enlist(xa.NewContext(inside, nil), nil)
	assert.ErrorIs(t, err, xa.ErrNoTransaction)
}

func FuzzParseXid(f *testing.F) {
	for _, text := range []string{"xa:1:global:branch", "xa:0:~AP8:", "xa:01:a:b", "xa:1:~YQ:b", "xa:-1:a:b", "xa:1::", ""} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if xid, err := xa.ParseXid(text); err != nil {
			require.Zero(t, xid)
		} else {
			require.Equal(t, text, xid.String())
			require.Regexp(t, `^[\w.:~-]{1,199}$`, text)
		}
	})
}
