package feed

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/xa"
)

// maxNewsBytes limits one transaction's record and shared values.
const maxNewsBytes = 64 << 20

var errReadOnly = errors.New("a ReadOnly transaction cannot change a cache in a cluster, since it must write to the database to say so")

// Reserve is mvcc.Link's.
func (f *Feed) Reserve(ctx context.Context, keys change.Set) (mvcc.Courier, error) {
	tx := xa.FromContext(ctx)
	if tx.SQLOptions().ReadOnly {
		return nil, errReadOnly
	}
	branch, err := f.config.Database.Join(ctx, tx, f.config.Resource)
	if err == nil {
		err = branch.Reserve(ctx, f.locks(keys))
	}
	if errors.Is(err, pgrules.ErrTooManyLocks) {
		return nil, fmt.Errorf("%w: %w", mvcc.ErrLimit, err)
	}
	if err != nil {
		return nil, fmt.Errorf("database %q, which carries the changes of cache manager %q: %w", f.config.Database.Name(), f.manager, err)
	}
	return func(basis change.Basis, record change.Record, values []change.Shared) (participant.News, error) {
		return f.newNews(branch, basis, record, values)
	}, nil
}

// locks returns the keys by cache, in an order that every replica agrees on.
func (f *Feed) locks(keys change.Set) (locks []pgrules.CacheKeys) {
	if len(keys) == 0 {
		return nil
	}
	marks := map[string][]int64{}
	for key := range keys {
		marks[key.Cache] = append(marks[key.Cache], f.mark(key))
	}
	for _, cache := range slices.Sorted(maps.Keys(marks)) {
		locks = append(locks, pgrules.CacheKeys{Cache: f.cacheMark(cache), Keys: marks[cache]})
	}
	return locks
}

func (s schema) insertChangeSQL() string {
	return "insert into " + s.changes + " (origin, stamp, manager, marks, data, transaction, held) " +
		"values ($1::int8, $2::int8, $3::bytea, $4::text::int8[], $5::bytea, nullif($6::text, ''), $6::text <> '')"
}

// news is a participant.News.
type news struct {
	feed   *Feed
	branch *pgrules.Branch
	change []driver.Value // all but the last parameter
	values [][]driver.Value
}

func (f *Feed) newNews(branch *pgrules.Branch, basis change.Basis, record change.Record, values []change.Shared) (participant.News, error) {
	marks := make([]int64, 0, 4)
	for item := range record.Items() {
		marks = append(marks, f.mark(item))
	}
	data := record.Encode()
	n := &news{feed: f, branch: branch, change: append(make([]driver.Value, 0, 6), f.origin, int64(basis.Stamp), f.manager, arrayOf(marks), data)}
	size := len(data) + 8*len(marks)
	for i := range values {
		size += sizeOf(&values[i])
		n.values = append(n.values, f.valueRow(basis, &values[i]))
	}
	if size > maxNewsBytes {
		return nil, fmt.Errorf("%w: the transaction has %d MiB of keys, tags and values for the other replicas, and the limit is %d MiB; split it",
			mvcc.ErrLimit, size>>20, maxNewsBytes>>20)
	}
	return n, nil
}

func (n *news) Database() xa.Resource { return n.feed.config.Resource }

func (n *news) Send(heldBy string) {
	n.branch.Ride(pgrules.Statement{SQL: n.feed.sql.insertChange, Args: append(n.change, heldBy)})
	for _, row := range n.values {
		n.branch.Ride(pgrules.Statement{SQL: n.feed.sql.insertValue, Args: row})
	}
}
