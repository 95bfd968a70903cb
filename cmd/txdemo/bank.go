package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

const (
	accounts       = 10
	openingBalance = 1000
)

var errOverdrawn = errors.New("insufficient funds")

// database is where the accounts are kept.
type database interface {
	resource() xa.Resource
	create(ctx context.Context) error
	// add changes a balance under a lock that lasts as long as the transaction, and returns the new one.
	add(ctx context.Context, account, amount int64) (int64, error)
	balance(ctx context.Context, account int64) (int64, error)
}

// bank is a service that keeps each balance in a database and in a durable cache. The cache has no loader,
// so whatever it answers was committed to it.
type bank struct {
	tm       *txm.Manager
	db       database
	caches   *cache.Manager
	balances *cache.Cache[int64, int64]
	closers

	configure func(*txm.Config) // may be nil
}

func openBank(ctx context.Context, at address) (*bank, error) {
	b := &bank{}
	if err := b.open(ctx, at); err != nil {
		return nil, errors.Join(err, b.close())
	}
	return b, nil
}

func (b *bank) open(ctx context.Context, at address) error {
	log, err := wal.Open(filepath.Join(at.Dir, "log"), wal.Options{})
	if err != nil {
		return err
	}
	b.onClose(log.Close)

	if at.DSN == "" {
		b.db, err = openEmbedded(at, &b.closers)
	} else {
		b.db, err = openPostgres(ctx, at, &b.closers)
	}
	if err != nil {
		return err
	}

	if b.caches, err = cache.NewManager(cache.ManagerConfig{Name: "bank-cache", Log: log}); err != nil {
		return err
	}
	b.onClose(b.caches.Close)
	if b.balances, err = cache.Create(b.caches, "balances", cache.Config[int64, int64]{Durable: true, AutoCommit: true}); err != nil {
		return err
	}

	config := txm.Config{
		Log:       log,
		Resources: []xa.Resource{b.db.resource(), b.caches},
		Logger:    slog.New(slog.DiscardHandler), // the tour tells what recovery did
	}
	if b.configure != nil {
		b.configure(&config)
	}
	if b.tm, err = txm.Open(ctx, config); err != nil {
		return err
	}
	b.onClose(b.tm.Close)
	return nil
}

// found opens the accounts.
func (b *bank) found(ctx context.Context) error {
	if err := b.db.create(ctx); err != nil {
		return err
	}
	return b.tm.Run(ctx, func(ctx context.Context) error {
		for account := range int64(accounts) {
			if _, err := b.add(ctx, account, openingBalance); err != nil {
				return err
			}
		}
		return nil
	})
}

// transfer moves money, in the context's transaction if it has one.
func (b *bank) transfer(ctx context.Context, from, to, amount int64) error {
	if from > to { // locking in one order rules deadlocks out
		from, to, amount = to, from, -amount
	}
	return b.tm.Run(ctx, func(ctx context.Context) error {
		first, err := b.add(ctx, from, -amount)
		if err != nil {
			return err
		}
		second, err := b.add(ctx, to, amount)
		if err == nil && min(first, second) < 0 {
			return errOverdrawn
		}
		return err
	})
}

func (b *bank) add(ctx context.Context, account, amount int64) (int64, error) {
	balance, err := b.db.add(ctx, account, amount)
	if err != nil {
		return 0, err
	}
	return balance, b.balances.Put(ctx, account, balance)
}

// read returns an account's balance according to the database and to the cache.
func (b *bank) read(ctx context.Context, account int64) (stored, cached int64, err error) {
	if stored, err = b.db.balance(ctx, account); err != nil {
		return 0, 0, err
	}
	cached, found, err := b.balances.Get(ctx, account)
	if err == nil && !found {
		err = fmt.Errorf("the cache has lost account %d", account)
	}
	return stored, cached, err
}

// audit compares every balance, and checks that no money has appeared or vanished.
func (b *bank) audit(ctx context.Context) error {
	var total int64
	for account := range int64(accounts) {
		stored, cached, err := b.read(ctx, account)
		if err != nil {
			return err
		}
		if stored != cached {
			return fmt.Errorf("mismatch: account %d has %d in the database and %d in the cache", account, stored, cached)
		}
		total += stored
	}
	if total != accounts*openingBalance {
		return fmt.Errorf("mismatch: the accounts add up to %d, and not %d", total, accounts*openingBalance)
	}
	return nil
}
