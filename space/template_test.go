package space_test

import (
	"fmt"
	"math/big"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/space"
)

type (
	// twin has a job's fields, and is no job.
	twin struct {
		Kind string
		ID   int
	}
	mail struct {
		job
		To string
		ID int // shadows the job's
	}
	bulkMail struct {
		mail
		Copies int
	}
	fax struct {
		*job
		Number string
	}
)

func (m mail) String() string { return "mail to " + m.To }
func (f *fax) String() string { return "fax to " + f.Number }

func (f *fixture) registerSubtypes() {
	require.NoError(f, space.Register[twin](f.s, "twin"))
	require.NoError(f, space.Register[mail](f.s, "mail"))
	require.NoError(f, space.Register[bulkMail](f.s, "bulk"))
	require.NoError(f, space.Register[fax](f.s, "fax"))
}

func TestJS21Matching(t *testing.T) {
	rule(t, "zero fields are wildcards unless named", func(f *fixture) {
		f.write(f.ctx, job{"mail", 1}, job{"mail", 0}, job{"", 1})
		assert.Len(f, contents(f, f.ctx, space.Like(job{})), 3)
		assert.Equal(f, []job{{"mail", 1}, {"mail", 0}}, contents(f, f.ctx, space.Like(job{Kind: "mail"})))
		assert.Equal(f, []job{{"mail", 1}}, contents(f, f.ctx, space.Like(job{"mail", 1})))
		assert.Equal(f, []job{{"mail", 0}}, contents(f, f.ctx, space.Like(job{Kind: "mail"}, "ID")))
		assert.Equal(f, []job{{"", 1}}, contents(f, f.ctx, space.Like(job{}, "Kind")))
	})
	rule(t, "other fields match as a whole", func(f *fixture) {
		type ledger struct {
			Owner  job
			Totals map[string]float64
			Limit  *int
			Big    *big.Int
			At     *time.Time
		}
		require.NoError(f, space.Register[ledger](f.s, "ledger"))
		now := time.Now()
		f.write(f.ctx, ledger{job{"a", 1}, map[string]float64{"x": 1.5, "y": -2}, new(0), big.NewInt(1 << 40), &now})
		elsewhere := now.In(time.FixedZone("east", 3600))
		for _, match := range []ledger{
			{Owner: job{"a", 1}}, {Totals: map[string]float64{"y": -2, "x": 1.5}}, {Limit: new(0)}, {Big: big.NewInt(1 << 40)},
			{At: &elsewhere}, {At: new(now.UTC())},
		} {
			assert.Len(f, contents(f, f.ctx, space.Like(match)), 1, "%+v", match)
		}
		for _, miss := range []ledger{
			{Owner: job{Kind: "a"}}, {Totals: map[string]float64{"x": 1.5}}, {Limit: new(1)}, {Big: big.NewInt(1)}, {At: new(now.Add(1))},
		} {
			assert.Empty(f, contents(f, f.ctx, space.Like(miss)), "%+v", miss)
		}
		assert.Empty(f, contents(f, f.ctx, space.Like(ledger{}, "Limit")))
	})
	rule(t, "a struct matches the types that embed it", func(f *fixture) {
		f.registerSubtypes()
		letter, bulk := mail{job{"a", 2}, "ann", 7}, bulkMail{mail{job: job{"a", 3}, To: "all"}, 9}
		f.write(f.ctx, job{"a", 1}, twin{"a", 1}, letter, bulk, fax{&job{"a", 4}, "555"}, fax{nil, "556"}, mail{job: job{"b", 5}})

		kindA := space.Like(job{Kind: "a"})
		assert.Equal(f, []job{{"a", 1}, {"a", 2}, {"a", 3}, {"a", 4}}, contents(f, f.ctx, kindA))
		assert.Equal(f, []any{job{"a", 1}, letter, bulk, fax{&job{"a", 4}, "555"}}, contents(f, f.ctx, space.OneOf[any](kindA)))
		assert.Equal(f, []int{1, 2, 3, 4, 5}, f.jobs())
		assert.Empty(f, contents(f, f.ctx, jobWith(7)))
		assert.Equal(f, []mail{letter}, contents(f, f.ctx, space.Like(mail{ID: 7})))
		assert.Equal(f, []mail{bulk.mail}, contents(f, f.ctx, space.Like(mail{job: job{Kind: "a"}}, "ID")))
		assert.Equal(f, []fax{{nil, "556"}}, contents(f, f.ctx, space.Like(fax{}, "job")))
		assert.Equal(f, []job{{"a", 4}}, contents(f, f.ctx, space.OneOf[job](space.Any[fax]())))
	})
	rule(t, "an interface matches the types that implement it", func(f *fixture) {
		f.registerSubtypes()
		f.write(f.ctx, job{"a", 1}, fax{&job{"a", 2}, "555"}, mail{job: job{"b", 3}, To: "ann"}, bulkMail{mail: mail{To: "all"}})
		assert.Equal(f, "[fax to 555 mail to ann mail to all]", fmt.Sprint(contents(f, f.ctx, space.Any[fmt.Stringer]())))
		assert.Equal(f, "[fax to 555]", fmt.Sprint(contents(f, f.ctx, space.OneOf[fmt.Stringer](space.Like(job{Kind: "a"})))))
	})
}

type (
	point struct{ X, Y int }
	size  struct{ X, Y int }
	box   struct {
		_ struct{}
		point
		size
		time.Duration
		*box
		time.Time
	}
)

func TestEveryKindOfEmbeddingMatches(t *testing.T) {
	f := volatile(t, space.Config{})
	require.NoError(t, space.Register[box](f.s, "box"))
	stored := box{point: point{1, 2}, size: size{3, 4}, Duration: 5, box: &box{Duration: 6}, Time: time.Unix(7, 0).UTC()}
	f.write(f.ctx, stored)
	assert.Equal(t, []size{{3, 4}}, contents(f, f.ctx, space.Like(size{X: 3})))
	assert.Empty(t, contents(f, f.ctx, space.Like(size{X: 1})))
	for _, example := range []box{{Duration: 5}, {box: &box{Duration: 6}}, {Time: time.Unix(7, 0)}, stored} {
		assert.True(t, reflect.DeepEqual([]box{stored}, contents(f, f.ctx, space.Like(example))))
	}
}

func TestBadTemplatesAreRefused(t *testing.T) {
	f := volatile(t, space.Config{})
	f.registerSubtypes()
	f.write(f.ctx, job{ID: 1})
	for message, template := range map[string]space.Matcher{
		"is not a struct":            space.Like(&job{}),
		"int is not a struct":        space.Any[int](),
		`has no field "Id"`:          space.Like(job{}, "Id"),
		"behind a nil pointer":       space.Like(fax{}, "Kind"),
		"call space.Register":        space.Any[point](),
		"implements error":           space.Any[error](),
		"note and space_test.job":    space.OneOf[job](space.Any[note]()),
		"is a zero value":            space.Template[job]{},
		"make one with space.Like":   nil,
		"has no templates":           space.OneOf[job](),
		"fields cannot be matched":   space.Any[time.Time](),
		"unexported and would be lo": space.Like(struct{ hidden int }{1}),
	} {
		_, _, err := space.TakeIfExists(f.ctx, f.s, space.OneOf[any](anyJob, template))
		assert.ErrorContains(t, err, message)
	}
	_, err := space.Take(f.ctx, f.s, space.Template[job]{})
	assert.ErrorContains(t, err, "is a zero value")
	assert.Equal(t, []int{1}, f.jobs())
}

func TestRegister(t *testing.T) {
	s := volatile(t, space.Config{}).s
	assert.NoError(t, space.Register[job](s, "job"))
	assert.ErrorContains(t, space.Register[job](s, "task"), `registered as "job"`)
	assert.ErrorContains(t, space.Register[twin](s, "job"), "is the name of space_test.job")
	assert.ErrorContains(t, space.Register[twin](s, ""), "cannot name a type")
	assert.ErrorContains(t, space.Register[string](s, "text"), "not a struct")
	assert.ErrorContains(t, space.Register[brittle](s, "brittle"), "stored as a whole")
	assert.ErrorContains(t, space.Register[struct{ Run func() }](s, "func"), "cannot be stored")
}
