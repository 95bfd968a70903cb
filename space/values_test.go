package space_test

import (
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/space"
)

// Recipient marshals only its name, and cannot unmarshal an empty one.
type Recipient struct {
	Name, Address string
	token         string
}

func (r Recipient) MarshalBinary() ([]byte, error) { return []byte(r.Name), nil }

func (r *Recipient) UnmarshalBinary(data []byte) error {
	if r.Name = string(data); r.Name == "" {
		return errBrittle
	}
	return nil
}

type postcard struct {
	Recipient
	Copy Recipient
	Due  time.Time
}

func TestEntriesComeBackWholeOrAreRefused(t *testing.T) {
	rule(t, "fields that a marshaler drops are stored and matched", func(f *fixture) {
		require.NoError(f, space.Register[postcard](f.s, "postcard"))
		home, work := Recipient{Name: "ann", Address: "home"}, Recipient{Name: "ann", Address: "work"}
		cards := []postcard{{Recipient: home}, {Recipient: work, Copy: home}, {}}
		f.write(f.ctx, cards[0], cards[1], cards[2])
		assert.Equal(f, cards, contents(f, f.ctx, space.Any[postcard]()))
		assert.Equal(f, cards[1:2], contents(f, f.ctx, space.Like(postcard{Recipient: work})))
		assert.Equal(f, cards[1:2], contents(f, f.ctx, space.Like(postcard{Copy: home})))
		assert.Equal(f, []postcard{cards[0], cards[2]}, contents(f, f.ctx, space.Like(postcard{}, "Copy")))
	})
	rule(t, "unexported data that it drops refuses the write", func(f *fixture) {
		require.NoError(f, space.Register[postcard](f.s, "postcard"))
		lossy := postcard{Copy: Recipient{Name: "ann", token: "t"}}
		_, writeErr := f.s.Write(f.ctx, lossy, space.Forever)
		_, batchErr := space.WriteBatch(f.ctx, f.s, []postcard{{}, lossy}, space.Forever)
		_, _, templateErr := space.TakeIfExists(f.ctx, f.s, space.Like(lossy))
		for _, err := range []error{writeErr, batchErr, templateErr} {
			assert.ErrorContains(f, err, "field Copy: ")
			assert.ErrorContains(f, err, "Recipient.token is lost")
		}
		assert.Empty(f, f.stats().Entries)
	})
	rule(t, "a zone keeps its rules", func(f *fixture) {
		require.NoError(f, space.Register[postcard](f.s, "postcard"))
		cet, err := time.LoadLocation("CET")
		require.NoError(f, err)
		due := time.Date(2026, 3, 28, 9, 0, 0, 0, cet)
		f.write(f.ctx, postcard{Due: due})
		got, err := space.Take(f.ctx, f.s, space.Like(postcard{Due: due.UTC()}))
		require.NoError(f, err)
		assert.Equal(f, due.AddDate(0, 0, 2).String(), got.Due.AddDate(0, 0, 2).String())
	})
}

func TestEntryThatSharingWouldMultiplyIsRefused(t *testing.T) {
	type step struct{ Yes, No *step }
	s := newSpace(t, space.Config{})
	require.NoError(t, space.Register[step](s, "step"))
	var top *step
	for range 24 {
		top = &step{top, top}
	}
	_, err := s.Write(t.Context(), top, space.Forever)
	assert.ErrorIs(t, err, space.ErrFull)
	assert.ErrorContains(t, err, "refer to shared parts by id")
}

func TestRefusedTypeGetsARemedyThatASpaceHas(t *testing.T) {
	err := space.Register[struct{ Payload map[string]any }](newSpace(t, space.Config{}), "loose")
	require.ErrorContains(t, err, "json.RawMessage")
	assert.NotContains(t, err.Error(), "Config.Codec")
}
