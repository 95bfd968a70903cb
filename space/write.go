package space

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/codec"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

// Write stores a copy of entry, which is a struct of a registered type or a pointer to one, for the given term.
// Each call stores a new entry, even of an equal value. An entry that would not come back as it went in,
// because a field's marshaler drops unexported data, is refused with an error that names the field.
//
// If another transaction has found that no such entry exists, the commit waits for that one to end. Outside a
// transaction, so does Write.
func (s *Space) Write(ctx context.Context, entry any, term time.Duration) (Lease, error) {
	stored, err := s.encode(entry, term)
	entries := []tuple.Entry{stored}
	if err == nil {
		defer participant.BeginWrite(ctx, xa.FromContext(ctx)).End()
		participant.NoteStore(ctx)
		err = s.store.Write(ctx, entries)
	}
	if err != nil {
		return Lease{}, s.fail("write", err)
	}
	return s.lease(entries[0].Lease), nil
}

// WriteBatch writes all the entries or none, and returns their leases in order. It takes one term for all, or
// one for each. Outside a transaction it costs one forced write.
func WriteBatch[T any](ctx context.Context, s *Space, entries []T, terms ...time.Duration) ([]Lease, error) {
	if len(terms) != 1 && len(terms) != len(entries) {
		return nil, s.fail("write", fmt.Errorf("there are %d lease terms for %d entries; give one for all, or one for each", len(terms), len(entries)))
	}
	stored := make([]tuple.Entry, len(entries))
	for i := range entries {
		var err error
		if stored[i], err = s.encode(entries[i], terms[i%len(terms)]); err != nil {
			return nil, s.fail("write", fmt.Errorf("entry %d: %w", i, err))
		}
	}
	defer participant.BeginWrite(ctx, xa.FromContext(ctx)).End()
	participant.NoteStore(ctx)
	if err := s.store.Write(ctx, stored); err != nil {
		return nil, s.fail("write", err)
	}
	leases := make([]Lease, len(stored))
	for i := range stored {
		leases[i] = s.lease(stored[i].Lease)
	}
	return leases, nil
}

func (s *Space) encode(entry any, term time.Duration) (tuple.Entry, error) {
	stored, err := s.types.Load().Entry(entry, s.maxBytes)
	if errors.Is(err, codec.ErrTooLarge) {
		return stored, fmt.Errorf("%w: %w (Config.MaxBytes is %d)", ErrFull, err, s.maxBytes)
	}
	if err == nil {
		stored.Lease, err = s.grant(term)
	}
	return stored, err
}
