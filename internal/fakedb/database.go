package fakedb

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

type port = participant.Port

// Database reaches a server with every ability of participant.Database.
type Database struct {
	port
	*Plain
	Health health.Set
	traits atomic.Pointer[participant.Traits]
}

// NewDatabase returns a resource on the server.
func NewDatabase(server *Server, network Network, traits participant.Traits) *Database {
	d := &Database{Plain: NewPlain(server, network)}
	d.port, d.self = participant.DatabasePort(d), d
	d.SetTraits(traits)
	return d
}

func (d *Database) Traits() participant.Traits { return *d.traits.Load() }

func (d *Database) Conditions() []health.Condition { return d.Health.Conditions() }

// SetTraits changes the protocol that later commits pick.
func (d *Database) SetTraits(traits participant.Traits) { d.traits.Store(&traits) }

func (d *Database) Wrote(ctx context.Context, xid xa.Xid) (bool, error) {
	if b, _ := d.find(xid); b.wrote {
		return true, nil
	}
	return statement(ctx, d.Plain, xid, func() (bool, error) {
		if d.server.sessions[xid] == nil {
			return false, errNoSession
		}
		return false, nil
	})
}

func (d *Database) CommitLast(ctx context.Context, xid xa.Xid, owner string, record *participant.Record) error {
	if record == nil {
		return d.Commit(ctx, xid, true)
	}
	if _, connected := d.take(xid); !connected {
		return errNoSession
	}
	return d.tell(ctx, Request{Op: CommitWithRecord, Record: record.Data}, func() error {
		o := d.server.owners[owner]
		if o == nil || o.records[record.Seq] != nil {
			_ = d.server.endLocked(xid, participant.RolledBack) // unless it has ended
			return &xa.Error{Code: xa.RolledBackIntegrity, Err: errors.New("fakedb: the commit record cannot be inserted")}
		}
		err := d.server.endLocked(xid, participant.Committed)
		if err == nil {
			o.records[record.Seq] = record.Data
		}
		return err
	})
}

// Rollback fences a branch that has lost its connection, so that its answer is final.
func (d *Database) Rollback(ctx context.Context, xid xa.Xid) error {
	if _, connected := d.find(xid); !connected {
		if err := d.Fence(ctx, xid); err != nil {
			return err
		}
	}
	return d.Plain.Rollback(ctx, xid)
}

func (d *Database) Abandon(xid xa.Xid) { d.take(xid) }

func receiptOf(sessionNumber int) string { return strconv.Itoa(sessionNumber) }

func (d *Database) Receipt(xid xa.Xid) string {
	b, _ := d.find(xid)
	return b.receipt
}

func (d *Database) Fate(ctx context.Context, receipt string) (participant.Outcome, error) {
	number, err := strconv.Atoi(receipt)
	if err != nil {
		return participant.Unknown, err
	}
	return ask(ctx, d.link, Request{Op: Read}, func() (participant.Outcome, error) {
		switch {
		case number >= len(d.server.fates):
			return participant.Unknown, participant.ErrNeverBegan
		case d.server.fates[number] == participant.Unknown:
			return participant.Unknown, errors.New("fakedb: the transaction is still in progress")
		}
		return d.server.fates[number], nil
	})
}

func (d *Database) Fence(ctx context.Context, xid xa.Xid) error {
	return d.terminate(ctx, func(other xa.Xid) bool { return other == xid })
}

func (d *Database) FenceEarlierRuns(ctx context.Context, run txid.Run) error {
	earlier := func(xid xa.Xid) bool {
		id, ours := txid.Of(xid)
		return ours && id.Node == run.Node && id.Run != run.Number
	}
	if run.Anonymous {
		return d.outwait(ctx, earlier)
	}
	return d.terminate(ctx, earlier)
}

func (d *Database) terminate(ctx context.Context, doomed func(xa.Xid) bool) error {
	return d.tell(ctx, Request{Op: Fence}, func() error { d.server.terminateLocked(doomed); return nil })
}

// outwait returns once the sessions that match at first have ended or prepared.
func (d *Database) outwait(ctx context.Context, match func(xa.Xid) bool) error {
	type sighting struct {
		sessions []xa.Xid
		released <-chan struct{}
	}
	for {
		seen, err := ask(ctx, d.link, Request{Op: Fence}, func() (sighting, error) {
			sessions := slices.DeleteFunc(slices.Collect(maps.Keys(d.server.sessions)), func(xid xa.Xid) bool { return !match(xid) })
			return sighting{sessions, d.server.released}, nil
		})
		if len(seen.sessions) == 0 {
			return err
		}
		match = func(xid xa.Xid) bool { return slices.Contains(seen.sessions, xid) }
		select {
		case <-seen.released:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
