package space

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

// Forever asks for a lease that does not expire. [Config.MaxLease] may shorten it like any other.
const Forever time.Duration = math.MaxInt64

// Lease is the term for which a space keeps an entry or a registration. It is plain data, so it can be stored,
// and used after a durable space has restarted. Leases follow the wall clock, and run on while the process is down.
// In a shared space that clock is the database's.
type Lease struct {
	Space   string    // the name of the space that granted it
	ID      uint64    // of the entry or the registration
	Expires time.Time // as last granted; zero for never
}

// Renew grants the lease a new term from now, which may be shorter than the old one. That takes effect at once,
// and is not undone by a rollback.
func (s *Space) Renew(ctx context.Context, lease Lease, term time.Duration) (Lease, error) {
	renewed, err := s.grant(term)
	if renewed.ID = lease.ID; err == nil {
		err = s.checkOwn(lease)
	}
	if err == nil {
		renewed, err = s.store.Renew(ctx, renewed)
	}
	if err != nil {
		return Lease{}, s.fail("renew", err)
	}
	return s.lease(renewed), nil
}

// Cancel ends a lease. For an entry it is a [TakeIfExists] of that very entry, so it joins the transaction and
// waits for other transactions' locks. A registration ends at once, and its queued events are discarded.
func (s *Space) Cancel(ctx context.Context, lease Lease) error {
	err := s.checkOwn(lease)
	if err == nil {
		defer participant.BeginWrite(ctx, xa.FromContext(ctx)).End()
		err = s.store.Cancel(ctx, lease.ID)
	}
	return s.fail("cancel", err)
}

func (s *Space) checkOwn(lease Lease) error {
	if lease.Space != s.Name() {
		return fmt.Errorf("the lease is from space %q; give it to that one", lease.Space)
	}
	return nil
}

// grant returns a lease that has no id yet.
func (s *Space) grant(term time.Duration) (tuple.Lease, error) {
	if term <= 0 {
		return tuple.Lease{}, fmt.Errorf("the lease is %v; give a positive duration, or space.Forever", term)
	}
	if term = min(term, s.maxLease); term == Forever {
		return tuple.Lease{}, nil
	}
	now := time.Now().UnixNano()
	return tuple.Lease{Expires: now + min(int64(term), math.MaxInt64-now)}, nil
}

func (s *Space) lease(stored tuple.Lease) Lease {
	lease := Lease{Space: s.Name(), ID: stored.ID}
	if stored.Expires != 0 {
		lease.Expires = time.Unix(0, stored.Expires)
	}
	return lease
}
