package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const source = `package shop

const Limit = 3

type Till interface{ Open() error }

type Price struct {
	Cents int
	note  string
}

type Cart[T any] struct{ items []T }

func (c *Cart[T]) Add(item T) {}

func NewCart[T any]() *Cart[T] { return nil }
`

func TestOnlyIncompatibleChangesFail(t *testing.T) {
	dir := t.TempDir()
	loadWith := func(source string) *module {
		require.NoError(t, os.WriteFile(filepath.Join(dir, "shop", "shop.go"), []byte(source), 0o600))
		m, err := load(dir)
		require.NoError(t, err)
		return m
	}
	require.NoError(t, os.Mkdir(filepath.Join(dir, "shop"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "go.mod"), []byte("module m\ngo 1.26\n"), 0o600))
	require.NoError(t, loadWith(source).writeBaseline())

	for _, change := range []struct{ from, to, complaint string }{
		{"note  string", "Note, other string", ""},
		{"items []T", "items map[int]T", ""},
		{"Limit = 3", "Limit = 4", "Limit: value changed"},
		{"Open() error", "Open() error; Close()", "Till.Close: added"},
		{"Cents int", "Cents int64", "Price.Cents: changed"},
		{"note  string", "note []byte", "old is comparable"},
		{"Add(item T)", "Add(item T, count int)", "Add: changed"},
		{"func NewCart", "func newCart", "NewCart: removed"},
		{"package shop", "package main", "shop: removed"},
	} {
		err := loadWith(strings.Replace(source, change.from, change.to, 1)).check(io.Discard)
		if change.complaint == "" {
			assert.NoError(t, err, change.to)
		} else {
			assert.ErrorContains(t, err, change.complaint, change.to)
		}
	}
}
