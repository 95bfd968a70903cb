package space

import (
	"bytes"
	"errors"
	"reflect"
	"sync/atomic"

	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/internal/tupletype"
)

// Template selects entries, and returns them as a T. It is immutable and safe for concurrent use.
//
// A template is its own snapshot: it copies its example when it is made, and is compiled at first use. Keep
// one that is used often. A mistake in it is reported by each call that uses it.
type Template[T any] struct {
	selection *selection
	noWait    bool
	result    func(reflect.Value, Entry[struct{}]) T
}

// selection is the part of a template that does not depend on T.
type selection struct {
	probes   []tupletype.Probe
	want     reflect.Type
	err      error
	compiled atomic.Pointer[compiled]
}

type compiled struct {
	types    *tupletype.Registry
	patterns []tuple.Pattern
}

var errZeroTemplate = errors.New("the template is a zero value; make one with space.Like or space.Any")

func newTemplate[T any](err error, probes ...tupletype.Probe) Template[T] {
	return Template[T]{selection: &selection{probes: probes, want: reflect.TypeFor[T](), err: err}}
}

// Like matches the entries whose fields equal those of example. A zero field matches anything, unless it is
// named in exact. An embedded struct's fields count one by one; any other field is compared as a whole, by its
// stored form, except that a time matches the same instant in any zone.
//
// The types that embed T match too, and only their T is returned. See [OneOf] to get the whole entry.
func Like[T any](example T, exact ...string) Template[T] {
	probe, err := tupletype.Like(example, exact)
	return newTemplate[T](err, probe)
}

// Any matches every entry that is a T, embeds the struct T, or implements the interface T. An entry whose
// methods need a pointer is returned as one. Any[any]() matches all entries.
func Any[T any]() Template[T] {
	probe, err := tupletype.Any[T]()
	return newTemplate[T](err, probe)
}

// Matcher is a [Template] of any type, for [OneOf].
type Matcher interface {
	matcher() (s *selection, noWait bool)
}

func (t Template[T]) matcher() (*selection, bool) { return t.selection, t.noWait }

// OneOf matches the entries that any of the templates matches and that [Any] of T would, and returns them as a T.
// So OneOf[any] returns each entry whole, as its own type. It does not wait if one of the templates does not.
func OneOf[T any](templates ...Matcher) Template[T] {
	_, err := tupletype.Any[T]()
	if len(templates) == 0 {
		err = errors.New("OneOf has no templates; give it at least one")
	}
	union := newTemplate[T](err)
	for _, template := range templates {
		part, noWait := (*selection)(nil), false
		if template != nil {
			part, noWait = template.matcher()
		}
		if err := part.check(); err != nil {
			return newTemplate[T](err)
		}
		union.selection.probes = append(union.selection.probes, tupletype.Within(part.probes, reflect.TypeFor[T]())...)
		union.noWait = union.noWait || noWait
	}
	return union
}

// NoWait returns the template for calls that never wait. Where they would, [Read], [Take] and [TakeBatch] fail
// with [ErrNoMatch], and the IfExists forms find nothing.
func (t Template[T]) NoWait() Template[T] {
	t.noWait = true
	return t
}

// Entry is an entry with what the space knows about it, as a [Detailed] template returns it.
type Entry[T any] struct {
	Value T
	Lease Lease
	// Rollbacks is how often a take of this entry has been rolled back, also to a savepoint. It survives a
	// restart, but a crash may lose the latest ones, and does not count as one.
	Rollbacks int
}

// Detailed returns a template that matches what t does, and returns each entry with its details.
func Detailed[T any](t Template[T]) Template[Entry[T]] {
	return Template[Entry[T]]{selection: t.selection, noWait: t.noWait, result: func(v reflect.Value, e Entry[struct{}]) Entry[T] {
		return Entry[T]{Value: t.convert(v, e), Lease: e.Lease, Rollbacks: e.Rollbacks}
	}}
}

func (t Template[T]) convert(v reflect.Value, e Entry[struct{}]) T {
	if t.result != nil {
		return t.result(v, e)
	}
	value, _ := reflect.TypeAssert[T](v) // it was decoded as a T
	return value
}

// decode fails with an *UnusableError.
func (t Template[T]) decode(s *Space, e tuple.Entry) (value T, err error) {
	v, err := s.types.Load().Decode(e, t.selection.want)
	if err != nil {
		return value, &UnusableError{Type: e.Type, Data: bytes.Clone(e.Data), Lease: s.lease(e.Lease), Err: err}
	}
	return t.convert(v, Entry[struct{}]{Lease: s.lease(e.Lease), Rollbacks: e.Rollbacks}), nil
}

func (sel *selection) check() error {
	if sel == nil {
		return errZeroTemplate
	}
	return sel.err
}

// patterns compiles the selection, unless it last did so for the same types.
func (sel *selection) patterns(s *Space) ([]tuple.Pattern, error) {
	if err := sel.check(); err != nil {
		return nil, err
	}
	types := s.types.Load()
	if last := sel.compiled.Load(); last != nil && last.types == types {
		return last.patterns, nil
	}
	patterns, err := types.Patterns(sel.probes)
	if err == nil {
		sel.compiled.Store(&compiled{types, patterns})
	}
	return patterns, err
}
