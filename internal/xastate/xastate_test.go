package xastate

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/xa"
)

func TestEveryTransition(t *testing.T) {
	start := func(flags xa.Flags) func(*State) error { return func(s *State) error { return s.Continue(flags) } }
	end := func(flags xa.Flags) func(*State) error { return func(s *State) error { return s.End(flags) } }
	const no, bad, failed = "XAER_PROTO", "XAER_INVAL", "XA_RBROLLBACK"
	for name, test := range map[string]struct {
		call func(*State) error
		from [Gone + 1]string // active, suspended, ended, failed, prepared, finished
	}{
		"join":      {start(xa.Join), [...]string{"active", "active", "active", failed, no, no}},
		"resume":    {start(xa.Resume), [...]string{no, "active", no, failed, no, no}},
		"bad start": {start(xa.Success), [...]string{bad, bad, bad, bad, bad, bad}},
		"suspend":   {end(xa.Suspend), [...]string{"suspended", no, no, no, no, no}},
		"success":   {end(xa.Success), [...]string{"ended", "ended", no, no, no, no}},
		"fail":      {end(xa.Fail), [...]string{"failed", "failed", no, no, no, no}},
		"bad end":   {end(xa.Join), [...]string{bad, bad, bad, bad, bad, bad}},
		"work":      {(*State).CanWork, [...]string{"active", no, no, no, no, no}},
		"vote":      {(*State).CanVote, [...]string{no, no, "ended", failed, no, no}},
	} {
		for from, wanted := range test.from {
			state := State(from)
			if err := test.call(&state); err != nil {
				assert.Equal(t, wanted, xa.CodeOf(err).String(), "%s when %v", name, State(from))
				assert.Equal(t, State(from), state, "a refusal changes nothing")
			} else {
				assert.Equal(t, wanted, state.String(), "%s when %v", name, State(from))
			}
		}
	}
}
