package pgspace

import (
	"context"
	"math"

	"github.com/xacache/xacache/internal/tuple"
)

// Renew is tuple.Store's.
func (s *Store) Renew(ctx context.Context, lease tuple.Lease) (tuple.Lease, error) {
	if err := s.usable(ctx); err != nil {
		return lease, err
	}
	if lease.ID > math.MaxInt64 {
		return lease, tuple.ErrNoLease
	}
	// The server cannot show an entry that is not yet committed, so its first term comes from here.
	uncommitted := "false"
	s.mu.Lock()
	if writer := s.writerLocked(lease.ID); writer != nil {
		for _, a := range writer.acts {
			if a.kind == actWrite && a.entry.ID == lease.ID {
				uncommitted = s.sql("coalesce((select expires from @amendments where space = $space and id = %d), nullif(%d, 0), %d) > @now()",
					lease.ID, a.entry.Expires/1000, int64(never))
			}
		}
	}
	s.mu.Unlock()
	rows, err := s.apply(ctx, s.sql(
		"update @registrations set expires = %[2]s where space = $space and id = %[1]d and expires > @now() returning id, expires;"+
			"insert into @amendments (space, id, expires) select $space, %[1]d, %[2]s "+
			"where %[3]s or exists (select from @live where space = $space and id = %[1]d) "+
			"on conflict (space, id) do update set expires = excluded.expires returning id, expires",
		lease.ID, s.expirySQL(lease), uncommitted))
	switch {
	case err != nil:
		return lease, err
	case len(rows) == 0:
		return lease, tuple.ErrNoLease
	}
	return leaseOf(rows[0][0], rows[0][1]), nil
}

// Cancel is tuple.Store's.
func (s *Store) Cancel(ctx context.Context, id uint64) error {
	if id > math.MaxInt64 {
		return tuple.ErrNoLease
	}
	query := tuple.Query{Patterns: []tuple.Pattern{{}}, Limit: 1, Take: true, IfExists: true}
	if found, err := s.find(ctx, search{Query: query, first: id, last: id, byID: true}); err != nil || found != nil {
		return err
	}
	rows, err := s.apply(ctx, s.unregisterSQL(id)+s.sql(" returning expires > @now()"))
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropLocked(id)
	if len(rows) == 0 || rows[0][0] != "t" {
		return tuple.ErrNoLease
	}
	return nil
}
