package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cockroachdb/pebble/v2"
	"github.com/dgraph-io/badger/v4"
	"github.com/hashicorp/go-memdb"
	"github.com/tidwall/buntdb"
	"go.etcd.io/bbolt"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
)

// Every contender here reads two of the accounts, and writes each back with one added, in a serializable
// transaction. An absent account counts as zero; the warm-up turn brings nearly all into being.

func embeddedBenchmarks() []benchmark {
	return []benchmark{{"serializable-memory", serializableInMemory}, {"serializable-durable", serializableDurable}}
}

var serializable = serviceConfig{cache: cache.Config[int64, int64]{Isolation: isolation.Serializable}}

func serializableInMemory(ctx context.Context, r *runner) error {
	s, err := r.service(ctx, serializable)
	if err != nil {
		return err
	}
	bunt, buntErr := r.buntdb()
	mem, memErr := goMemdb()
	inMemory, badgerErr := r.badger(badger.DefaultOptions("").WithInMemory(true))
	if err := errors.Join(buntErr, memErr, badgerErr); err != nil {
		return err
	}
	all, err := r.race(ctx, 1, s.increments(), s.bareIncrements(), s.emptyTransactions(), bunt, mem, inMemory)
	if err != nil {
		return err
	}
	peers := slices.SortedFunc(slices.Values(all[3:]), func(a, b series) int { return cmp.Compare(b.perSecond(), a.perSecond()) })
	r.throughput("serializable in memory, beside the best peer", all[0], peers[0], atLeast(3))
	r.throughput("its reads and writes with no transaction", all[1], peers[0], target{})
	r.throughput("its transaction with no read or write", all[2], peers[0], target{})
	for _, peer := range peers[1:] {
		r.throughput("serializable in memory, beside "+peer.name, all[0], peer, target{})
	}
	return nil
}

func serializableDurable(ctx context.Context, r *runner) error {
	s, err := r.warmService(ctx, serializable)
	if err != nil {
		return err
	}
	dir, err := r.tempDir()
	if err != nil {
		return err
	}
	bare, pebbleErr := r.pebble(filepath.Join(dir, "pebble"))
	bolt, boltErr := r.bbolt(filepath.Join(dir, "bbolt"))
	synced, badgerErr := r.badger(badger.DefaultOptions(filepath.Join(dir, "badger")).WithSyncWrites(true))
	if err := errors.Join(pebbleErr, boltErr, badgerErr); err != nil {
		return err
	}
	for _, clients := range []int{1, 16} {
		all, err := r.race(ctx, clients, s.increments(), bare, bolt, synced)
		if err != nil {
			return err
		}
		r.throughput("serializable and durable, beside pebble, "+plural(clients), all[0], all[1], atLeast(0.85))
		for _, peer := range all[2:] {
			r.throughput("serializable and durable, beside "+peer.name+", "+plural(clients), all[0], peer, target{})
		}
	}
	return nil
}

func (s *service) increments() contender {
	return contender{"ours", func(ctx context.Context, c *client) error {
		ids := c.twoAccounts()
		return s.tm.RunWith(ctx, txm.Options{Retries: 100}, func(ctx context.Context) error { return s.increment(ctx, ids...) })
	}}
}

func (s *service) increment(ctx context.Context, ids ...int64) error {
	for _, id := range ids {
		balance, _, err := s.balances.Get(ctx, id)
		if err != nil {
			return err
		}
		if err := s.balances.Put(ctx, id, balance+1); err != nil {
			return err
		}
	}
	return nil
}

func (c *closers) buntdb() (contender, error) {
	db, err := buntdb.Open(":memory:")
	if err != nil {
		return contender{}, err
	}
	c.onClose(db.Close)
	keys := make([]string, accounts) // made beforehand, so that it is not charged for having string keys
	for id := range keys {
		keys[id] = strconv.Itoa(id)
	}
	return contender{"buntdb", func(_ context.Context, c *client) error {
		return db.Update(func(tx *buntdb.Tx) error {
			for _, id := range c.twoAccounts() {
				value, err := tx.Get(keys[id])
				if err != nil && !errors.Is(err, buntdb.ErrNotFound) {
					return err
				}
				if _, _, err := tx.Set(keys[id], string(plusOne([]byte(value))), nil); err != nil {
					return err
				}
			}
			return nil
		})
	}}, nil
}

type account struct{ ID, Balance int64 }

func goMemdb() (contender, error) {
	db, err := memdb.NewMemDB(&memdb.DBSchema{Tables: map[string]*memdb.TableSchema{"account": {
		Name:    "account",
		Indexes: map[string]*memdb.IndexSchema{"id": {Name: "id", Unique: true, Indexer: &memdb.IntFieldIndex{Field: "ID"}}},
	}}})
	return contender{"go-memdb", func(_ context.Context, c *client) error {
		tx := db.Txn(true)
		defer tx.Abort()
		for _, id := range c.twoAccounts() {
			found, err := tx.First("account", "id", id)
			if err != nil {
				return err
			}
			next := &account{ID: id, Balance: 1}
			if old, ok := found.(*account); ok {
				next.Balance += old.Balance
			}
			if err := tx.Insert("account", next); err != nil {
				return err
			}
		}
		tx.Commit()
		return nil
	}}, err
}

func (c *closers) badger(options badger.Options) (contender, error) {
	db, err := badger.Open(options.WithLogger(nil))
	if err != nil {
		return contender{}, err
	}
	c.onClose(db.Close)
	return contender{"badger", func(_ context.Context, c *client) error {
		ids := c.twoAccounts()
		for {
			err := db.Update(func(tx *badger.Txn) error { return badgerIncrement(tx, ids) })
			if !errors.Is(err, badger.ErrConflict) {
				return err
			}
		}
	}}, nil
}

func badgerIncrement(tx *badger.Txn, ids []int64) error {
	for _, id := range ids {
		var value []byte
		item, err := tx.Get(bytesOf(id))
		if err == nil {
			value, err = item.ValueCopy(nil)
		}
		if err != nil && !errors.Is(err, badger.ErrKeyNotFound) {
			return err
		}
		if err := tx.Set(bytesOf(id), plusOne(value)); err != nil {
			return err
		}
	}
	return nil
}

func (c *closers) bbolt(path string) (contender, error) {
	db, err := bbolt.Open(path, 0o600, nil)
	if err != nil {
		return contender{}, err
	}
	c.onClose(db.Close)
	return contender{"bbolt", func(_ context.Context, c *client) error {
		return db.Update(func(tx *bbolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists([]byte("account"))
			for _, id := range c.twoAccounts() {
				if err == nil {
					err = bucket.Put(bytesOf(id), plusOne(bucket.Get(bytesOf(id))))
				}
			}
			return err
		})
	}}, nil
}

// pebble is the floor: a synced batch of two keys, with no read and no isolation.
func (c *closers) pebble(dir string) (contender, error) {
	db, err := c.openPebble(dir)
	return contender{"pebble", func(_ context.Context, c *client) error { return setAll(db, c.twoAccounts(), pebble.Sync) }}, err
}

func (c *closers) openPebble(dir string) (*pebble.DB, error) {
	db, err := pebble.Open(dir, &pebble.Options{Logger: quietLogger{pebble.DefaultLogger}})
	if err == nil {
		c.onClose(db.Close)
	}
	return db, err
}

func setAll(db *pebble.DB, keys []int64, options *pebble.WriteOptions) error {
	b := db.NewBatch()
	defer b.Close()
	for _, key := range keys {
		if err := b.Set(bytesOf(key), bytesOf(key), nil); err != nil {
			return err
		}
	}
	return b.Commit(options)
}

type quietLogger struct{ pebble.Logger }

func (quietLogger) Infof(string, ...any) {}

func bytesOf(n int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

func plusOne(value []byte) []byte {
	if len(value) == 0 {
		return bytesOf(1)
	}
	return bytesOf(int64(binary.BigEndian.Uint64(value)) + 1)
}
