package main

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

const (
	// patience is short, so that the page soon shows what a stall leaves to recovery.
	patience     = 500 * time.Millisecond
	clearedShare = 5 // one transfer in so many
)

// servedBank is a bank with one more participant, which the user can stall.
type servedBank struct {
	*bank
	clearing  *clearingHouse
	overruled atomic.Bool // an operator may have resolved something
}

func openServedBank(ctx context.Context, at address) (*servedBank, error) {
	clearing := &clearingHouse{prepared: map[xa.Xid]bool{}}
	b := &bank{configure: func(config *txm.Config) {
		config.Resources = append(config.Resources, clearing)
		config.Timeout, config.CompletionTimeout = 2*patience, patience
	}}
	err := b.open(ctx, at)
	if err == nil {
		err = b.found(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, b.close())
	}
	return &servedBank{bank: b, clearing: clearing}, nil
}

func (b *servedBank) pay(ctx context.Context) error {
	return b.tm.Run(ctx, func(ctx context.Context) error {
		if rand.N(clearedShare) == 0 {
			if _, err := xa.Enlist(ctx, b.clearing); err != nil {
				return err
			}
		}
		return b.transferAtRandom(ctx)
	})
}

// clearingHouse is a participant that keeps nothing but its promises. Stalled, it fails at the worst
// moment: it votes yes once more, and then does not answer.
type clearingHouse struct {
	stalled atomic.Bool

	mu       sync.Mutex
	prepared map[xa.Xid]bool
	silent   bool
}

var errStalled = errors.New("the clearing house does not answer")

func (*clearingHouse) Name() string                                  { return "clearing" }
func (*clearingHouse) Start(context.Context, xa.Xid, xa.Flags) error { return nil }
func (*clearingHouse) End(context.Context, xa.Xid, xa.Flags) error   { return nil }
func (*clearingHouse) Forget(context.Context, xa.Xid) error          { return nil }

// call runs change, unless the clearing house has fallen silent.
func (c *clearingHouse) call(change func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.silent = c.silent && c.stalled.Load(); c.silent {
		return errStalled
	}
	change()
	return nil
}

func (c *clearingHouse) Prepare(_ context.Context, xid xa.Xid) (xa.Vote, error) {
	if err := c.call(func() { c.prepared[xid], c.silent = true, c.stalled.Load() }); err != nil {
		return 0, &xa.Error{Code: xa.RolledBackComm, Err: err}
	}
	return xa.VoteCommit, nil
}

func (c *clearingHouse) Commit(_ context.Context, xid xa.Xid, _ bool) error {
	return c.call(func() { delete(c.prepared, xid) })
}

func (c *clearingHouse) Rollback(_ context.Context, xid xa.Xid) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.prepared, xid)
	return nil
}

func (c *clearingHouse) Recover(context.Context) (xids []xa.Xid, err error) {
	err = c.call(func() { xids = slices.Collect(maps.Keys(c.prepared)) })
	return xids, err
}
