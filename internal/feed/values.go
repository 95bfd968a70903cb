package feed

import (
	"context"
	"database/sql/driver"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/change"
)

// A value's row is never updated, so storing one takes no lock that another transaction could want. Of
// two that know nothing of each other, each is outdated by the other's change.

const (
	// maxOutboxBytes limits the loaded values that wait to be shared. More are not shared.
	maxOutboxBytes = 32 << 20
	// sendRows is how many of them one transaction stores.
	sendRows = 1000
)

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
		for chunk := range slices.Chunk(values, sendRows) {
			err := f.send(chunk)
			if sending.note(f, "loaded values are not being shared", err); err != nil {
				break // and the rest are dropped, so that newer values do not wait behind them
			}
		}
	}
}

func (f *Feed) send(values []loaded) error {
	return f.transact(f.running, f.side, beginWrite, func(batch *pgx.Batch) {
		batch.Queue("select " + unsynced)
		for i := range values {
			var args []any
			for _, arg := range f.valueRow(values[i].basis, &values[i].value) {
				args = append(args, arg)
			}
			batch.Queue(f.sql.insertValue, args...)
		}
	})
}

// pullSQL leaves out a value that a held change concerns, as that change's rows may be visible in part.
func (s schema) pullSQL() string {
	held := "select unnest(marks) from " + s.changes + " where held and (manager is null or manager = $2::bytea)"
	swept := within("v", "tick.snapshot")
	return "with candidates (place, manager, marks, checked) as materialized (select v.ctid, v.manager, v.marks, " +
		"case when " + swept + " then tick.snapshot else v.basis end from (" + s.lastTick() + ") as tick, " +
		"lateral (select ctid, * from " + s.values + " where mark = any ($1::text::int8[]) offset 0) as v " +
		"where v.manager = $2::bytea and v.cache = $3::bytea and v.epoch = tick.epoch and v.expires > now() " +
		"and (" + swept + " or " + verifiable("tick.epoch", "tick.trimmed") + ")), " +
		s.outdatedSQL("true") + " " +
		"select distinct on (key) key, data, txid::text::int8, extract(epoch from now() - at)::float8 from " + s.values +
		" where ctid = any (array(select place from candidates except select place from outdated " +
		"except select place from candidates, unnest(marks) as mark where " + among("mark", held) + ")) order by key, txid desc"
}

// Pull is mvcc.Link's.
func (f *Feed) Pull(ctx context.Context, cache string, keys []string) (values []change.Shared, err error) {
	marks := make([]int64, len(keys))
	for i, key := range keys {
		marks[i] = f.keyMark(cache, key)
	}
	err = f.transact(ctx, f.side, beginRead, func(batch *pgx.Batch) {
		values = nil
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
