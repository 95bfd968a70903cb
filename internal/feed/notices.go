package feed

import (
	"context"
	"fmt"
	"maps"
	"math"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// maxNotices is how many new values a poll hears of. Past it the directory is read afresh.
	maxNotices = 10_000
	// maxPushedKey bounds the bytes of a notice. The value of a longer key is left for a miss to find.
	maxPushedKey = 2 << 10
	// maxDirectory is how many keys a replica remembers. Past it every miss asks the database.
	maxDirectory = 1_000_000
	// directoryPause is the least time for which the keys of deleted values stay in the directory.
	directoryPause = time.Minute
	// listedRows is how many values one statement reads for the directory.
	listedRows = 20_000
	// maxPushBytes limits the keys that wait to be fetched. One that does not fit is left for a miss to find.
	maxPushBytes = 4 << 20
	// fetchKeys limits the keys of one fetch, and pageBytes their values, apart from the last.
	fetchKeys = 64
)

// notice is a value that some replica has stored.
type notice struct {
	mark int64
	push *pushed // unless it is only to be remembered
}

type pushed struct {
	cache, key string
	size       int // of the value
}

func (s schema) noticesSQL() string {
	pushed := fmt.Sprintf("notice = %d and origin <> $2::int8 and pg_catalog.octet_length(key) <= %d", noticeToFetch, maxPushedKey)
	return fmt.Sprintf("select mark, case when %[1]s then cache end, case when %[1]s then key end, pg_catalog.octet_length(data) "+
		"from %[2]s as v where manager = $1::bytea and notice <> %[3]d and %[4]s limit %[5]d",
		pushed, s.values, noNotice, since("v", snapshotParameter(3)), maxNotices)
}

func (p *page) readNotices(rows pgx.Rows) error {
	var mark int64
	var cache, key []byte
	var size int
	_, err := pgx.ForEachRow(rows, []any{&mark, &cache, &key, &size}, func() error {
		n := notice{mark: mark}
		if cache != nil {
			n.push = &pushed{string(cache), string(key), size}
		}
		p.notices = append(p.notices, n)
		return nil
	})
	return err
}

func (w *follower) takeNotices(p *page) {
	if len(p.notices) == maxNotices {
		w.directory.distrust()
	}
	w.directory.add(p.notices)
	w.noticed = p.now
	if len(w.notices) < maxNotices {
		w.notices = append(w.notices, p.notices...)
	}
}

func (w *follower) queuePushes() {
	for _, n := range w.notices {
		if n.push != nil {
			w.pushes.add(*n.push, 64+len(n.push.cache)+len(n.push.key))
		}
	}
	w.notices = nil
}

func (f *Feed) fetchPushed() {
	for pushes := range f.pushes.batches(f.running) {
		for _, next := range planFetches(pushes) {
			f.replica.Fetch(f.running, next.cache, next.keys)
		}
	}
}

// fetch is one query for pushed values.
type fetch struct {
	cache string
	keys  []string
	bytes int
}

func planFetches(pushes []pushed) (fetches []*fetch) {
	filling := map[string]*fetch{}
	for _, push := range pushes {
		next := filling[push.cache]
		if next == nil || len(next.keys) == fetchKeys || next.bytes >= pageBytes {
			next = &fetch{cache: push.cache}
			filling[push.cache], fetches = next, append(fetches, next)
		}
		next.keys, next.bytes = append(next.keys, push.key), next.bytes+push.size
	}
	return fetches
}

// directory has the marks of the keys that may have a shared value.
type directory struct {
	stale   chan struct{}
	timeout timeout // for the one goroutine that reads it

	mu       sync.RWMutex
	marks    map[int64]struct{}
	added    map[int64]struct{} // since the reading began; nil unless one is going on, and can be trusted
	complete bool
}

func (d *directory) init() { d.stale, d.marks = make(chan struct{}, 1), map[int64]struct{}{} }

func (d *directory) add(notices []notice) {
	if len(notices) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, n := range notices {
		if d.complete = d.complete && len(d.marks) < maxDirectory; d.complete {
			d.marks[n.mark] = struct{}{}
		}
		if d.added != nil {
			d.added[n.mark] = struct{}{}
		}
	}
}

// distrust says that some notices were missed.
func (d *directory) distrust() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.complete, d.added = false, nil
	signal(d.stale)
}

// MayHave is mvcc.Link's.
func (f *Feed) MayHave(cache, key string) bool {
	d := &f.directory
	d.mu.RLock()
	defer d.mu.RUnlock()
	if !d.complete || len(d.marks) == 0 {
		return !d.complete
	}
	_, found := d.marks[f.keyMark(cache, key)]
	return found
}

// listedSQL reads a page of the values, from a mark on. It returns how many those are, the last one's mark, and the
// marks that belong in a manager's directory.
func (s schema) listedSQL() string {
	return fmt.Sprintf("select count(*), coalesce(max(mark), 0), array_agg(distinct mark) filter (where manager = $1::bytea and notice <> %d) "+
		"from (select mark, manager, notice from %s where mark >= $2::int8 order by mark fetch first %d rows with ties) as page", noNotice, s.values, listedRows)
}

// listMarks stops once it has maxDirectory of them.
func (f *Feed) listMarks(ctx context.Context) (map[int64]struct{}, error) {
	marks := map[int64]struct{}{}
	for from := int64(math.MinInt64); ; {
		var rows, last int64
		var listed []int64
		err := f.transactWithin(ctx, &f.directory.timeout, f.side, beginRead, func(batch *pgx.Batch) {
			batch.Queue("select " + useIndexOrder)
			batch.Queue(f.sql.listed, f.manager, from).QueryRow(func(row pgx.Row) error { return row.Scan(&rows, &last, &listed) })
		})
		for _, mark := range listed {
			marks[mark] = struct{}{}
		}
		if err != nil || rows < listedRows || last == math.MaxInt64 || len(marks) >= maxDirectory {
			return marks, err
		}
		from = last + 1
	}
}

func (f *Feed) loadDirectory(ctx context.Context) error {
	d := &f.directory
	d.mu.Lock()
	d.added = map[int64]struct{}{}
	select {
	case <-d.stale:
	default:
	}
	d.mu.Unlock()

	marks, err := f.listMarks(ctx)

	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil && d.added != nil {
		d.marks, d.complete = marks, len(marks) < maxDirectory
		maps.Copy(marks, d.added)
	}
	d.added = nil
	return err
}

// keepDirectory reads the directory again from time to time, and spends at most a hundredth of it so.
func (f *Feed) keepDirectory() {
	var reading trouble
	for pause := directoryPause; ; {
		select {
		case <-f.running.Done():
			return
		case <-f.directory.stale:
		case <-time.After(pause):
		}
		began := time.Now()
		err := f.loadDirectory(f.running)
		reading.note(f, "cannot list the shared values", err)
		if pause = max(directoryPause, 100*time.Since(began)); err != nil {
			pause = time.Second
		}
	}
}
