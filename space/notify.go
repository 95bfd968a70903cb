package space

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

// Trigger says which changes to a matching entry are events. Each trigger includes those before it.
type Trigger uint8

// The triggers.
const (
	// Written fires when an entry is written: at its commit, or at once within the registration's transaction.
	Written = Trigger(tuple.Written)
	// Visible also fires when an entry can be read again, because its take was rolled back.
	Visible = Trigger(tuple.Visible)
	// Available also fires when an entry can be taken again, because its read locks have gone.
	Available = Trigger(tuple.Available)
)

// NotifyOptions configure a registration. The zero value works.
type NotifyOptions struct {
	// On is the trigger. The default is [Written].
	On Trigger
	// Handback comes back in each event.
	Handback string
	// Name makes the registration last as an entry would, also through a restart. See [Reattach]. It must be
	// unique in the space, and cannot be given within a transaction.
	Name string
}

// Registration is a standing request for events. Its lease is renewed and cancelled like an entry's.
type Registration struct {
	ID    uint64
	Lease Lease
}

// Event says that an entry has met a registration's trigger. It may have been taken since.
type Event[T any] struct {
	// Registration is the [Registration.ID] that the event is for.
	Registration uint64
	// Seq increases with each event of the registration, from 1. Without a gap, none was missed.
	Seq uint64
	// Handback is the one from [NotifyOptions].
	Handback string
	// Entry is a copy, unless Err is set: that is then an [*UnusableError].
	Entry T
	Err   error
}

// Notify has listener called for each event of an entry that matches, until the lease ends. A registration
// that is made in a transaction sees what that transaction sees, and ends with it.
//
// The listener runs in the background, for one event at a time and in order. It may use the space; its context
// carries no transaction. Nothing waits for it: past [Config.EventQueue] its events are dropped.
func Notify[T any](ctx context.Context, s *Space, template Template[T], term time.Duration, options NotifyOptions,
	listener func(context.Context, Event[T]),
) (Registration, error) {
	interest := tuple.Interest{Name: options.Name, Trigger: tuple.Trigger(options.On), Handback: options.Handback}
	var err error
	switch {
	case listener == nil:
		err = errNoListener
	case options.On > Available:
		err = fmt.Errorf("%d is not a trigger; use Written, Visible or Available", options.On)
	default:
		interest.Lease, err = s.grant(term)
	}
	if err == nil {
		interest.Patterns, err = template.selection.patterns(s)
	}
	if err == nil {
		defer participant.BeginWrite(ctx, xa.FromContext(ctx)).End()
		interest, err = s.store.Register(ctx, interest, adapt(s, template, listener))
	}
	return s.registration(interest, err)
}

// Reattach gives the registration with that name a new listener, which a restart leaves it without. It keeps its
// id, lease, template, trigger and handback, and Seq jumps. The events in between are dropped. The entries are
// returned as a T, which may differ from the template's; one that is no T is reported as unusable.
//
// If there is no such registration, the error matches [ErrLeaseEnded].
func Reattach[T any](ctx context.Context, s *Space, name string, listener func(context.Context, Event[T])) (Registration, error) {
	template := Any[T]()
	if listener == nil {
		return s.registration(tuple.Interest{}, errNoListener)
	}
	if _, err := template.selection.patterns(s); err != nil {
		return s.registration(tuple.Interest{}, err)
	}
	return s.registration(s.store.Reattach(ctx, name, adapt(s, template, listener)))
}

var errNoListener = errors.New("the listener is nil; give a function")

func adapt[T any](s *Space, template Template[T], listener func(context.Context, Event[T])) tuple.Listener {
	return func(ctx context.Context, e tuple.Event) {
		entry, err := template.decode(s, e.Entry)
		listener(ctx, Event[T]{Registration: e.Registration, Seq: e.Seq, Handback: e.Handback, Entry: entry, Err: err})
	}
}

func (s *Space) registration(interest tuple.Interest, err error) (Registration, error) {
	if err != nil {
		return Registration{}, s.fail("notify", err)
	}
	return Registration{ID: interest.ID, Lease: s.lease(interest.Lease)}, nil
}
