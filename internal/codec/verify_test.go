package codec

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"log/slog"
	"math"
	"math/big"
	"net"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// profile marshals only its name.
type profile struct {
	Name   string
	Hash   string
	Extra  any
	OnSave func()
	secret string
	length int `xacache:"transient"`
}

func (p profile) MarshalBinary() ([]byte, error) { return []byte(p.Name), nil }

func (p *profile) UnmarshalBinary(data []byte) error {
	p.Name = string(data)
	return nil
}

func diagnose[T any](t *testing.T, v T) string {
	text, err := cbor.Diagnose(encode(t, v))
	require.NoError(t, err)
	return text
}

func TestFieldsAreStoredWhereAMarshalerLosesThem(t *testing.T) {
	assert.Equal(t, `h'61'`, diagnose(t, profile{Name: "a", length: 1}))
	assert.JSONEq(t, `[{"Hash": "h", "Name": "a", "Extra": ["int", 1], "OnSave": null}]`, diagnose(t, profile{Name: "a", Hash: "h", Extra: 1}))
	survives(t, profile{Name: "a", Hash: "h"}, profile{Extra: map[string]any{
		"id": int64(1<<53 + 1), "none": nil, "list": []any{1.5, true, []byte{1}, time.Unix(1, 0).UTC(), json.Number("1")},
	}})
	survives(t, url.URL{Host: "example.com", Path: "rootless"}, url.URL{})
}

func TestLossThatCannotBeAvoidedNamesTheField(t *testing.T) {
	type team struct{ Members map[int][]*profile }
	type office struct{ Team team }
	for want, member := range map[string]profile{
		"profile.secret": {secret: "hunter2"},
		"profile.Extra":  {Extra: node{}},
		"profile.OnSave": {OnSave: func() {}},
	} {
		_, err := mustFor[office](t).Append(nil, office{team{map[int][]*profile{1: {&member}}}})
		require.ErrorIs(t, err, ErrLossy)
		assert.ErrorContains(t, err, "field Team.Members: ")
		assert.ErrorContains(t, err, want+" is lost or changed by the binary marshaler")
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

// nullableID cannot unmarshal its own null.
type nullableID struct {
	ID    [2]byte
	Valid bool
}

func (n nullableID) MarshalBinary() ([]byte, error) {
	if !n.Valid {
		return nil, nil
	}
	return n.ID[:], nil
}

func (n *nullableID) UnmarshalBinary(data []byte) error {
	if n.Valid = true; copy(n.ID[:], data) != len(n.ID) {
		return errBroken
	}
	return nil
}

func TestNullThatItsOwnUnmarshalerRefuses(t *testing.T) {
	survives(t, nullableID{}, nullableID{[2]byte{1, 2}, true}, nullableID{ID: [2]byte{1, 2}})
	assert.Equal(t, `h''`, diagnose(t, nullableID{}))
	undecodable[nullableID](t, appendBytes(nil, []byte{1}))
}

func TestDatabaseTypesSurvive(t *testing.T) {
	survives(t, pgtype.Numeric{}, pgtype.Numeric{Int: big.NewInt(150), Exp: -2, Valid: true}, pgtype.Numeric{NaN: true, Valid: true})
	survives(t, pgtype.UUID{}, pgtype.UUID{Bytes: [16]byte{1}, Valid: true})
	survives(t, pgtype.Timestamptz{}, pgtype.Timestamptz{InfinityModifier: pgtype.Infinity, Valid: true})
	survives(t, sql.NullString{}, sql.NullString{String: "kept"})
}

func TestEqualSeesWhatAMarshalerHides(t *testing.T) {
	differ(t, profile{}, profile{Name: "a"}, profile{Hash: "h"}, profile{secret: "s"}, profile{Extra: 1}, profile{Extra: 1.0})
}

// fraction has many forms of one value.
type fraction struct{ over, under int }

func (f fraction) Equal(other fraction) bool { return f.over*other.under == other.over*f.under }

// entity is equal by its id alone.
type entity struct {
	ID   int
	hash string
}

func (e entity) Equal(other entity) bool { return e.ID == other.ID }

func whole[T any](t *testing.T, original, decoded T) {
	t.Helper()
	assert.NoError(t, Verify(original, decoded, false))
}

func damaged[T any](t *testing.T, original, decoded T, path string) {
	t.Helper()
	assert.ErrorContains(t, Verify(original, decoded, false), path+" is lost or changed")
}

func TestWhatCountsAsTheSameData(t *testing.T) {
	type handles struct {
		mu     sync.Mutex
		db     *sql.DB
		ctx    context.Context //nolint:containedctx // Models do hold one.
		config struct{ logger *slog.Logger }
		hook   func()
	}
	used := &handles{db: new(sql.DB), ctx: t.Context(), hook: func() {}}
	used.config.logger = slog.Default()
	used.mu.Lock()
	defer used.mu.Unlock()
	whole(t, used, new(handles))

	whole(t, []int{}, nil)
	whole(t, map[float64]float64{math.NaN(): math.NaN()}, map[float64]float64{math.NaN(): math.NaN()})
	whole(t, fraction{2, 4}, fraction{1, 2})
	whole(t, net.IP{1, 2, 3, 4}, net.ParseIP("1.2.3.4"))
	whole(t, map[*int]int{new(1): 1, new(2): 2}, map[*int]int{new(2): 2, new(1): 1})

	damaged(t, fraction{1, 3}, fraction{1, 2}, "fraction.under")
	damaged(t, entity{1, "h"}, entity{ID: 1}, "entity.hash")
	damaged(t, new(false), nil, "bool")
	damaged(t, map[string]any{"n": 1}, map[string]any{"n": 1.0}, "[].(int)")
	damaged(t, map[string]int{"a": 1}, map[string]int{"b": 1}, "[]")
	damaged(t, []error{errors.New("a")}, []error{nil}, "[]")
	damaged(t, struct{ DB *sql.DB }{new(sql.DB)}, struct{ DB *sql.DB }{}, ".DB")

	assert.NoError(t, Verify(entity{1, "h"}, entity{ID: 1}, true))
	assert.Error(t, Verify(entity{1, "h"}, entity{2, "h"}, true))
	assert.Error(t, Verify(currency{"EUR"}, currency{}, true), "nothing at all would be left")
}

func zone(t *testing.T, name string) *time.Location {
	location, err := time.LoadLocation(name)
	require.NoError(t, err)
	return location
}

func TestWhatCountsAsTheSameTime(t *testing.T) {
	type hidden struct{ at time.Time }
	now, winter := time.Now(), time.Date(2026, 1, 1, 0, 0, 0, 0, zone(t, "Europe/Oslo"))
	_, offset := now.Zone()
	whole(t, now, now.Round(0).In(time.FixedZone("", offset)))
	whole(t, map[time.Time]int{now: 1}, map[time.Time]int{now.Round(0): 1})
	whole(t, hidden{winter}, hidden{winter.UTC()})
	damaged(t, winter, winter.In(time.FixedZone("CET", 3600)), "time.Time")
	damaged(t, winter.UTC(), winter, "time.Time")
	damaged(t, hidden{winter.Add(1)}, hidden{winter}, "hidden.at")
}

func TestZoneNamedLikeItsAbbreviationKeepsItsRules(t *testing.T) {
	for _, location := range []*time.Location{
		zone(t, "CET"), zone(t, "EET"), zone(t, "WET"), zone(t, "MET"), zone(t, "EST"), time.FixedZone("CET", 3600),
	} {
		for _, month := range []time.Month{time.January, time.July} {
			want := time.Date(2026, month, 1, 0, 0, 0, 0, location)
			got := copies(t, want)[0]
			assert.Equal(t, want.AddDate(0, 6, 0).String(), got.AddDate(0, 6, 0).String())
			assert.Equal(t, location.String(), got.Location().String())
		}
	}
}

func TestZoneWhoseRulesCannotBeFoundIsLossy(t *testing.T) {
	// A version 1 TZif file with two offsets, and one change between them in 2033.
	counts := "\x00\x00\x00\x01" + "\x00\x00\x00\x02" + "\x00\x00\x00\x04"
	data := "TZif" + strings.Repeat("\x00", 16+12) + counts + "\x77\x35\x94\x00\x01" +
		"\x00\x00\x00\x00\x00\x00" + "\x00\x00\x0e\x10\x01\x02" + "A\x00B\x00"
	private, err := time.LoadLocationFromTZData("Private/Zone", bytes.Clone([]byte(data)))
	require.NoError(t, err)
	_, err = mustFor[time.Time](t).Append(nil, time.Unix(0, 0).In(private))
	assert.ErrorIs(t, err, ErrLossy)
	copies(t, time.Unix(3e9, 0).In(private))
}

// opaque marshals whatever it holds.
type opaque[T any] struct{ item T }

func (o opaque[T]) MarshalBinary() ([]byte, error)     { return json.Marshal(o.item) }
func (o *opaque[T]) UnmarshalBinary(data []byte) error { return json.Unmarshal(data, &o.item) }

func layoutBehind[T any](t *testing.T) uint64 { return mustFor[[]*opaque[T]](t).Layout() }

func TestLayoutSeesBehindMarshalers(t *testing.T) {
	type tagged struct {
		A int `json:"a"`
	}
	seen := map[uint64]int{}
	for i, of := range []func(*testing.T) uint64{
		layoutBehind[struct{ A int }], layoutBehind[struct{ B int }], layoutBehind[struct{ A, B int }], layoutBehind[struct{ B, A int }],
		layoutBehind[struct{ A string }], layoutBehind[struct{ a int }], layoutBehind[struct{ A any }], layoutBehind[tagged],
		layoutBehind[[2]int], layoutBehind[[3]int], layoutBehind[map[string]node], layoutBehind[map[string]tree], layoutBehind[time.Time],
	} {
		require.NotContains(t, seen, of(t), "layout %d", i)
		seen[of(t)] = i
	}
	assert.Zero(t, mustFor[tree](t).Layout())

	type link struct {
		Value int
		Next  *link
	}
	assert.Equal(t, layoutBehind[node](t), layoutBehind[link](t), "a type's name does not count")
	assert.Equal(t, mustFor[struct{ A, B profile }](t).Layout(), mustFor[struct{ B, A profile }](t).Layout())
	// Users' disks hold these, so they may never change.
	assert.Equal(t, []uint64{0x1bd8aa8cfa6102fd, 0xd90d9185eb966e6b}, []uint64{LayoutOf[profile](), layoutBehind[tree](t)})
}
