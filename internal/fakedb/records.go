package fakedb

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
)

// owner is one owner's part of the tables.
type owner struct {
	watermark uint64
	records   map[uint64][]byte
	lastTrim  int64 // the newest that has begun, which ends the sessions of the others
}

// Records returns how many commit records the owner has.
func (s *Server) Records(owner string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.pageLocked(owner, 0, math.MaxInt64).Records)
}

func (s *Server) pageLocked(name string, first, last uint64) participant.Page {
	o := s.owners[name]
	if o == nil {
		return participant.Page{}
	}
	page := participant.Page{Enrolled: true, Watermark: o.watermark}
	for _, seq := range slices.Sorted(maps.Keys(o.records)) {
		if first <= seq && seq <= last {
			page.Records = append(page.Records, participant.Record{Seq: seq, Data: o.records[seq]})
		}
	}
	return page
}

func (d *Database) Enroll(ctx context.Context, run txid.Run) error {
	return d.tell(ctx, Request{Op: Enroll}, func() error {
		if d.server.owners[run.Owner()] == nil {
			d.server.owners[run.Owner()] = &owner{records: map[uint64][]byte{}}
		}
		return nil
	})
}

func (d *Database) ReadRecords(ctx context.Context, owner string, first, last uint64) (participant.Page, error) {
	return ask(ctx, d.link, Request{Op: Read, OfRecords: true}, func() (participant.Page, error) { return d.server.pageLocked(owner, first, last), nil })
}

func (d *Database) Trim(ctx context.Context, name string, through uint64, keep []uint64, check func(participant.Page) error) error {
	turn := d.server.trims.Add(1)
	before, err := ask(ctx, d.link, Request{Op: BeginTrim}, func() (participant.Page, error) {
		page := d.server.pageLocked(name, 0, through)
		page.Records = slices.DeleteFunc(page.Records, func(r participant.Record) bool { return slices.Contains(keep, r.Seq) })
		if o := d.server.owners[name]; o != nil {
			o.lastTrim = max(o.lastTrim, turn)
		}
		return page, nil
	})
	if err != nil {
		return err
	}
	if err := check(before); err != nil || len(before.Records) == 0 && before.Watermark == through {
		return err
	}
	return d.tell(ctx, Request{Op: CommitTrim}, func() error {
		o := d.server.owners[name]
		if o == nil || o.lastTrim != turn {
			return errors.New("fakedb: the session that was trimming has ended")
		}
		for _, record := range before.Records {
			delete(o.records, record.Seq)
		}
		o.watermark = through
		return nil
	})
}

func (d *Database) Retire(ctx context.Context, owner string) error {
	return d.tell(ctx, Request{Op: Retire}, func() error { delete(d.server.owners, owner); return nil })
}
