package pgrules

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/internal/txid"
)

// Package feed defines these tables.
const (
	// ChangesTable is where replicas find each other's changes.
	ChangesTable = "xacache_changes"
	// TicksTable has their epoch. If it is emptied, they drop all that they hold and share.
	TicksTable = "xacache_ticks"
	// ValuesTable has the values that they share.
	ValuesTable = "xacache_values"
)

var _ participant.Holder = (*Resource)(nil)

// Reserve opens the branch, so that Ride can follow without a wait for the pool, and locks the keys, cache
// by cache in the order given. The branch then counts as having written.
func (b *Branch) Reserve(ctx context.Context, keys []CacheKeys) error {
	if err := b.EnterForManager(ctx); err != nil {
		return err
	}
	statements, err := b.keyLocks.add(keys)
	if err != nil {
		_ = b.Leave(nil) // the server has seen nothing, so the transaction can go on
		return err
	}
	err = b.Open(ctx, sqltext.Statement{})
	if err == nil && len(statements) > 0 {
		_, err = b.Conn().Query(ctx, statements...)
	}
	b.ChangedRows()
	return b.Leave(err)
}

// Ride has a statement of ours sent with the branch's commit or prepare.
func (b *Branch) Ride(statement Statement) { b.riders = append(b.riders, statement) }

// explainClusterGrants adds the remedy if err refuses a statement that a cluster sends with a commit, and
// otherwise returns nil. Those statements run as the transaction's role, which SET ROLE may have changed.
func (t *tables) explainClusterGrants(err error) error {
	if sqlState(err) != insufficientPrivilege {
		return nil
	}
	for _, table := range []string{ChangesTable, ValuesTable, RosterTable} {
		if strings.Contains(err.Error(), table) {
			return withRemedy(fmt.Errorf("the transaction's role may not commit in a cluster: %w", err), t.committerGrants())
		}
	}
	return nil
}

// committerGrants returns what a role needs to commit in a cluster. FOR KEY SHARE needs the right to update some
// column, and nothing is decided by the lag.
func (t *tables) committerGrants() string {
	return fmt.Sprintf("grant usage on schema %s to the_role;\ngrant insert on %s, %s, %s to the_role;\ngrant select, update (lag) on %s to the_role;",
		t.spelling.Identifier, t.records, t.qualified(ChangesTable), t.qualified(ValuesTable), t.roster)
}

// ReleaseKeys is participant.Holder's.
func (r *Resource) ReleaseKeys(ctx context.Context, id txid.ID, doubtful bool) error {
	return r.release(ctx, "transaction = "+QuoteText(id.String()), doubtful)
}

// release gives the held changes a new id, under which the replicas read them a second time.
func (r *Resource) release(ctx context.Context, condition string, dropAll bool) error {
	t, err := r.resolve(ctx)
	if err != nil {
		return err
	}
	script := "update " + t.qualified(ChangesTable) + " set held = false, txid = pg_catalog.pg_current_xact_id() where held and " + condition
	if dropAll { // the lock keeps a tick that is being added from outliving the rest
		script += fmt.Sprintf("; lock table %[1]s in exclusive mode; delete from %[1]s", t.qualified(TicksTable))
	}
	if _, err := r.Apply(ctx, script); err != nil && !t.IsMissing(err) {
		return fmt.Errorf("tell the replicas that a transaction has committed everywhere: %w", err)
	}
	return nil
}

// All the sessions of a server share one table of locks, which has room for max_locks_per_transaction (64 by
// default) for each. So these limits count for a whole transaction.
const (
	// maxLockedKeysOfCache is how many keys of one cache are locked one by one. Past it the whole cache is locked.
	maxLockedKeysOfCache = 16
	// maxLockedKeys is the same limit for all caches together.
	maxLockedKeys = 32
	// maxLockedCaches is how many caches a transaction may lock, or lock keys of.
	maxLockedCaches = 1000
)

// ErrTooManyLocks is matched by the error of a Reserve that would take a lock too many. It has taken none.
var ErrTooManyLocks = fmt.Errorf("a transaction may lock keys of at most %d caches, since each takes a lock on the server; split it", maxLockedCaches)

// CacheKeys is keys of one cache to lock. The numbers are those of advisory locks.
type CacheKeys struct {
	Cache int64
	Keys  []int64
}

// keyLocks is the advisory locks that a branch has asked for. A return to a savepoint may have released some,
// so it serves to count them and never to skip one. Taking a lock again needs no more room on the server.
type keyLocks struct {
	caches map[int64]*cacheLocks
	keys   int
}

type cacheLocks struct {
	keys  map[int64]struct{}
	whole bool
}

// add returns the statements that lock the keys. A key's lock goes with a shared lock on its cache, so that an
// exclusive one stands for every key.
func (l *keyLocks) add(wanted []CacheKeys) (statements []string, err error) {
	count := len(l.caches)
	for _, w := range wanted {
		if l.caches[w.Cache] == nil {
			count++
		}
	}
	if count > maxLockedCaches {
		return nil, ErrTooManyLocks
	}
	lock := func(mode string, id int64) {
		statements = append(statements, fmt.Sprintf("select where pg_catalog.pg_advisory_xact_lock%s('%d'::int8) is null", mode, id))
	}
	for _, w := range wanted {
		if !l.admit(w) {
			lock("", w.Cache)
			continue
		}
		lock("_shared", w.Cache)
		for _, key := range slices.Sorted(slices.Values(w.Keys)) {
			lock("", key)
		}
	}
	return statements, nil
}

// admit counts the keys, and reports whether there is room to lock them one by one.
func (l *keyLocks) admit(w CacheKeys) bool {
	if l.caches == nil {
		l.caches = map[int64]*cacheLocks{}
	}
	cache := l.caches[w.Cache]
	if cache == nil {
		cache = new(cacheLocks)
		l.caches[w.Cache] = cache
	}
	if cache.whole = cache.whole || len(w.Keys) > maxLockedKeysOfCache; cache.whole {
		return false
	}
	keys := map[int64]struct{}{}
	maps.Copy(keys, cache.keys)
	for _, key := range w.Keys {
		keys[key] = struct{}{}
	}
	total := l.keys + len(keys) - len(cache.keys)
	if cache.whole = len(keys) > maxLockedKeysOfCache || total > maxLockedKeys; cache.whole {
		return false
	}
	cache.keys, l.keys = keys, total
	return true
}
