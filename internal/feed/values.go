package feed

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/change"
)

// A value's row is never updated, so storing one takes no lock that another transaction could want. Of
// two that know nothing of each other, each is outdated by the other's change.

// maxOutboxBytes limits the loaded values that wait to be shared. More are not shared.
const maxOutboxBytes = 32 << 20

// What a value's row tells the replicas that poll.
const (
	noNotice int64 = iota
	noticeOfKey
	noticeToFetch
)

func (s schema) insertValueSQL() string {
	return "insert into " + s.values + " (expires, epoch, origin, stamp, mark, notice, basis, marks, manager, cache, key, data) " +
		"values (pg_catalog.clock_timestamp() + $1::int8 * interval '1 microsecond', $2::int8, $3::int8, $4::int8, $5::int8, $6::int8, " +
		"$7::text::pg_catalog.pg_snapshot, $8::text::int8[], $9::bytea, $10::bytea, $11::bytea, $12::bytea)"
}

// valueRow returns the parameters of insertValueSQL. Reads do not extend the life of a row.
func (f *Feed) valueRow(basis change.Basis, v *change.Shared) []driver.Value {
	lifetime := f.config.SharedLifetime
	for _, limit := range []time.Duration{v.AfterWrite, v.AfterAccess} {
		if limit > 0 {
			lifetime = min(lifetime, limit)
		}
	}
	notice := noticeOfKey
	switch {
	case v.Sharing == change.Push:
		notice = noticeToFetch
	case v.AlwaysAsked:
		notice = noNotice
	}
	marks := []int64{f.keyMark(v.Cache, v.Key), f.cacheMark(v.Cache)}
	for _, tag := range v.Tags {
		marks = append(marks, f.mark(change.Item{Kind: change.Tag, Name: tag}))
	}
	return []driver.Value{
		lifetime.Microseconds(), basis.Position.Epoch, f.origin, int64(basis.Stamp), marks[0], notice,
		basis.Position.Snapshot(), arrayOf(marks), f.manager, []byte(v.Cache), []byte(v.Key), v.Encode(),
	}
}

func sizeOf(v *change.Shared) int {
	size := 256 + len(v.Cache) + len(v.Key) + len(v.Value)
	for _, tag := range v.Tags {
		size += 8 + len(tag)
	}
	return size
}

// loaded is a value that waits to be shared.
type loaded struct {
	basis change.Basis
	value change.Shared
}

// Share is mvcc.Link's.
func (f *Feed) Share(basis change.Basis, values []change.Shared) {
	for i := range values {
		f.outbox.add(loaded{basis, values[i]}, sizeOf(&values[i]))
	}
}

func (f *Feed) sendLoaded() {
	var sending trouble
	for values := range f.outbox.batches(f.running) {
		sending.note(f, "loaded values are not being shared", f.transact(f.running, f.side, beginWrite, func(batch *pgx.Batch) {
			batch.Queue("select " + unsynced)
			for i := range values {
				var args []any
				for _, arg := range f.valueRow(values[i].basis, &values[i].value) {
					args = append(args, arg)
				}
				batch.Queue(f.sql.insertValue, args...)
			}
		}))
	}
}

// concerns is the condition that change c is to the key, a tag or the cache of value v.
const concerns = "c.marks && v.marks and (c.manager is null or c.manager = v.manager)"

// outdates is the condition that change c makes value v stale. A replica's own locks order its changes.
const outdates = concerns + " and not pg_catalog.pg_visible_in_snapshot(c.txid, v.basis) and " +
	"not (c.origin = v.origin and c.stamp <= v.stamp)"

// verifiable returns the condition that every change outside the basis of value v is still there to see.
func verifiable(epoch, trimmed string) string {
	return fmt.Sprintf("(v.epoch = %[1]s and pg_catalog.pg_snapshot_xmax(v.basis) >= pg_catalog.pg_snapshot_xmax(%[2]s) and not exists "+
		"(select from pg_catalog.pg_snapshot_xip(v.basis) as open (id) where pg_catalog.pg_visible_in_snapshot(id, %[2]s)))", epoch, trimmed)
}

func (s schema) pullSQL() string {
	unchangedSince := func(snapshot string) string {
		return "not exists (select from " + s.changes + " as c where " + since("c", snapshot) + " and " + outdates + ")"
	}
	return "select distinct on (v.key) v.key, v.data, v.txid::text::int8, extract(epoch from pg_catalog.now() - v.at)::float8 " +
		"from " + s.values + " as v, (" + s.lastTick() + ") as tick " +
		"where v.mark = any ($1::text::int8[]) and v.manager = $2::bytea and v.cache = $3::bytea " +
		"and v.epoch = tick.epoch and v.expires > pg_catalog.now() " +
		"and not exists (select from " + s.changes + " as c where held and " + concerns + ") " +
		"and case when " + within("v", "tick.snapshot") + " then " + unchangedSince("tick.snapshot") +
		" else " + verifiable("tick.epoch", "tick.trimmed") + " and " + unchangedSince("v.basis") + " end " +
		"order by v.key, v.txid desc"
}

// Pull is mvcc.Link's.
func (f *Feed) Pull(ctx context.Context, cache string, keys []string) (values []change.Shared, err error) {
	marks := make([]int64, len(keys))
	for i, key := range keys {
		marks[i] = f.keyMark(cache, key)
	}
	err = f.transact(ctx, f.side, beginRead, func(batch *pgx.Batch) {
		values = nil
		batch.Queue("select " + useIndexes)
		batch.Queue(f.sql.pull, arrayOf(marks), f.manager, []byte(cache)).Query(func(rows pgx.Rows) error {
			var key, data []byte
			var writer uint64
			var age float64
			_, err := pgx.ForEachRow(rows, []any{&key, &data, &writer, &age}, func() error {
				// One that does not decode is as good as none.
				if entry, err := change.DecodeEntry(data); err == nil {
					values = append(values, change.Shared{
						Cache: cache, Key: string(key), Entry: entry, Writer: writer, Age: time.Duration(max(age, 0) * float64(time.Second)),
					})
				}
				return nil
			})
			return err
		})
	})
	return values, err
}
