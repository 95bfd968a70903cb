//go:build unix

package crash

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

const (
	accounts       = 8
	openingBalance = 1000
)

// transfer moves money from an account to one with a higher number, which keeps locks in order. The
// amount may be negative.
type transfer struct {
	ID, From, To, Amount int64
	// Padding is the number of bytes to add to its receipt.
	Padding int
}

// leg is one account's side of a transfer.
type leg struct{ Transfer, Account, Amount int64 }

func (tr transfer) legs() []leg {
	return []leg{{tr.ID, tr.From, -tr.Amount}, {tr.ID, tr.To, tr.Amount}}
}

// receiptFor returns the start of a transfer's receipt.
func receiptFor(id int64) string { return fmt.Sprintf("receipt %d.", id) }

// homeOf returns which of that many databases holds the account.
func homeOf(account int64, databases int) int { return int(account) * databases / accounts }

// outcome is what a transfer's caller was told.
type outcome string

const (
	committed  outcome = "committed"
	rolledBack outcome = "rolled back"
	unknown    outcome = "unknown"
	// misreported is an error that no fault in these tests justifies.
	misreported outcome = "misreported"
)

type result struct {
	Transfer int64
	Outcome  outcome
	Error    string
}

// service is the application under test.
type service struct {
	log     *wal.Log
	tellers []teller
	caches  *cache.Manager
	tm      *txm.Manager
	// A durable balances has no loader, which would hide a lost entry.
	balances *cache.Cache[int64, int64]
	// receipts has a key for each transfer, so that a later write cannot hide a lost one.
	receipts *cache.Cache[int64, string]
}

// probes are a test's instruments inside a service.
type probes struct {
	logger *slog.Logger
	hook   step.Hook
	fs     vfs.FS // under the log; nil for the real one
}

func openService(ctx context.Context, d deployment, p probes) (_ *service, err error) {
	s := new(service)
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
		}
	}()
	if d.LogDir != "" {
		if s.log, err = openLog(d.LogDir, p); err != nil {
			return nil, err
		}
	}
	if err := s.openCaches(d); err != nil {
		return nil, err
	}
	if d.MonitorInterval > 0 {
		ctx = connpool.WithInterval(ctx, d.MonitorInterval)
	}
	resources := []xa.Resource{s.caches}
	for _, config := range d.Databases {
		teller, err := engines[config.Engine].connect(ctx, config)
		if err != nil {
			return nil, err
		}
		s.tellers, resources = append(s.tellers, teller), append(resources, teller.resource())
	}
	s.tm, err = txm.Open(step.WithHook(ctx, p.hook), txm.Config{
		Log: s.log, Resources: resources, Timeout: cmp.Or(d.Timeout, patience), CompletionTimeout: d.CompletionTimeout, Logger: p.logger,
	})
	return s, err
}

func openLog(dir string, p probes) (*wal.Log, error) {
	if p.fs == nil {
		return wal.Open(dir, wal.Options{Logger: p.logger})
	}
	store, err := logstore.Open(dir, disk.Options{FS: p.fs, Logger: p.logger})
	return (*wal.Log)(store), err
}

func (s *service) openCaches(d deployment) (err error) {
	manager := cache.ManagerConfig{Name: "cache", DropLostEntries: d.DropLostEntries}
	balances := cache.Config[int64, int64]{Durable: d.Durable, AutoCommit: true}
	if d.Durable {
		manager.Log, manager.GuardWait = s.log, cmp.Or(d.GuardWait, glance)
	} else {
		balances.Loader = func(ctx context.Context, account int64) (int64, error) {
			return s.tellerOf(account).balance(ctx, account)
		}
	}
	if s.caches, err = cache.NewManager(manager); err != nil {
		return err
	}
	if s.balances, err = cache.Create(s.caches, "balances", balances); err != nil {
		return err
	}
	s.receipts, err = cache.Create(s.caches, "receipts", cache.Config[int64, string]{Durable: d.Durable, AutoCommit: true})
	return err
}

// close may be called again.
func (s *service) close() (err error) {
	if s.tm != nil {
		err = s.tm.Close()
	}
	if s.caches != nil {
		err = errors.Join(err, s.caches.Close())
	}
	for _, teller := range s.tellers {
		teller.close()
	}
	if s.log != nil {
		err = errors.Join(err, s.log.Close())
	}
	return err
}

func (s *service) tellerOf(account int64) teller { return s.tellers[homeOf(account, len(s.tellers))] }

// work does a transfer's writes in the transaction that ctx carries.
func (s *service) work(ctx context.Context, tr transfer) error {
	for _, l := range tr.legs() {
		balance, err := s.tellerOf(l.Account).post(ctx, l)
		if err != nil {
			return err
		}
		if err := s.balances.Put(ctx, l.Account, balance); err != nil {
			return err
		}
	}
	return s.receipts.Put(ctx, tr.ID, receiptFor(tr.ID)+strings.Repeat("x", tr.Padding))
}

func (s *service) transfer(ctx context.Context, tr transfer) result {
	var workErr error
	err := s.tm.Run(ctx, func(ctx context.Context) error {
		workErr = s.work(ctx, tr)
		return workErr
	})
	if err == nil {
		return result{Transfer: tr.ID, Outcome: committed}
	}
	r := result{Transfer: tr.ID, Outcome: misreported, Error: err.Error()}
	undone := workErr != nil || errors.Is(err, xa.ErrRolledBack)
	switch inDoubt := errors.Is(err, xa.ErrOutcomeUnknown); {
	case errors.Is(err, xa.ErrHeuristic):
	case inDoubt && !undone && !errors.Is(err, xa.ErrConflict):
		r.Outcome = unknown
	case undone && !inDoubt:
		r.Outcome = rolledBack
	}
	return r
}

// load is a stream of random transfers, with consecutive ids.
type load struct {
	Workers int
	FirstID int64
	Count   int64 // zero for no end
	Seed    uint64
	Padding int
	// OneRow makes every transfer write to the first account.
	OneRow bool
}

func (l load) transfer(id int64) transfer {
	random := rand.New(rand.NewPCG(l.Seed, uint64(id)))
	tr := transfer{ID: id, Amount: random.Int64N(199) - 99, Padding: l.Padding}
	if !l.OneRow {
		tr.From = random.Int64N(accounts - 1)
	}
	tr.To = tr.From + 1 + random.Int64N(accounts-1-tr.From)
	return tr
}

// run returns once the load is done or stop is closed. It calls report from many goroutines.
func (s *service) run(ctx context.Context, l load, stop <-chan struct{}, report func(result)) {
	var started atomic.Int64
	var workers sync.WaitGroup
	for range l.Workers {
		workers.Go(func() {
			for n := started.Add(1); l.Count == 0 || n <= l.Count; n = started.Add(1) {
				r := s.transfer(ctx, l.transfer(l.FirstID+n-1))
				report(r)
				if r.Outcome != committed {
					time.Sleep(20 * time.Millisecond) // or an outage would be a busy loop
				}
				select {
				case <-stop:
					return
				default:
				}
			}
		})
	}
	workers.Wait()
}
