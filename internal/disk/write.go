package disk

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// MaxBatchBytes limits the keys and values of one batch, with a few bytes of framing for each.
const MaxBatchBytes = 256 << 20

var (
	errTooLarge = fmt.Errorf("batch is larger than %d MiB: write less at once", MaxBatchBytes>>20)
	errEmptyKey = errors.New("key is empty: use at least one byte")

	firstKey = []byte{0}
	farKey   = bytes.Repeat([]byte{0xff}, 256) // only a key that starts with it sorts later
)

// Batch collects the changes of one Write, and is valid only until fill returns. Its methods copy
// their arguments. An empty key, or more than MaxBatchBytes, makes Write refuse the whole batch.
type Batch struct{ draft *draft }

// draft ignores the errors of pebble's batch methods: only an indexed batch returns any.
type draft struct {
	batch *pebble.Batch
	err   error
}

var drafts = sync.Pool{New: func() any { return new(draft) }}

// Set stores value under key.
func (b Batch) Set(key, value []byte) {
	if b.draft.admit(key, value) {
		_ = b.draft.batch.Set(key, value, nil)
	}
}

// Delete removes key, if it is there.
func (b Batch) Delete(key []byte) {
	if b.draft.admit(key, nil) {
		_ = b.draft.batch.Delete(key, nil)
	}
}

// DeleteRange removes the keys in [lower, upper). Upper is a key, so it must not be empty.
func (b Batch) DeleteRange(lower, upper []byte) {
	if len(lower) == 0 {
		lower = firstKey
	}
	if b.draft.admit(upper, lower) && bytes.Compare(lower, upper) < 0 {
		_ = b.draft.batch.DeleteRange(lower, upper, nil)
	}
}

func (d *draft) admit(key, rest []byte) bool {
	switch {
	case d.err != nil:
	case len(key) == 0:
		d.err = errEmptyKey
	case len(key)+len(rest) > MaxBatchBytes-d.batch.Len():
		d.err = errTooLarge
	}
	return d.err == nil
}

// Write commits what fill adds to the batch, atomically. With sync, it returns nil only once this
// batch and every earlier one is durable, even if this one is empty; concurrent calls share a sync.
// After an error the batch may or may not be there on reopening, unless NotWritten says otherwise.
func (db *DB) Write(sync bool, fill func(Batch)) error {
	if err := db.state.enter(); err != nil {
		return refusedError{err}
	}
	defer db.state.leave()

	d := drafts.Get().(*draft)
	d.batch = db.pebble.NewBatch()
	defer d.release()
	fill(Batch{d})
	if d.err != nil {
		return refusedError{d.err}
	}
	if err := db.awaitRoom(); err != nil {
		return refusedError{err}
	}
	if err := db.state.failure(); err != nil {
		return refusedError{err}
	}

	options := pebble.NoSync
	if sync {
		options = pebble.Sync
		if observe := db.onSync.Load(); observe != nil {
			start := time.Now()
			defer func() { (*observe)(time.Since(start)) }()
		}
		if d.batch.Empty() {
			_ = d.batch.LogData(nil, nil) // pebble would not sync for an empty batch
		}
	}
	if err := d.batch.Commit(options); err != nil {
		db.state.fail(err)
	}
	// Pebble is never shown a failed write, so only the latch knows whether this one held.
	return db.state.failure()
}

// ObserveSyncs has observe told how long each synced Write takes, until stop is called.
func (db *DB) ObserveSyncs(observe func(time.Duration)) (stop func()) {
	db.onSync.Store(&observe)
	return func() { db.onSync.CompareAndSwap(&observe, nil) }
}

func (d *draft) release() {
	_ = d.batch.Close()
	*d = draft{}
	drafts.Put(d)
}

// refusedError is the error of a Write that handed nothing to pebble.
type refusedError struct{ error }

func (r refusedError) Unwrap() error { return r.error }

// NotWritten reports whether err is from a Write whose batch is certainly absent: the store had
// already failed or was closed, or the batch was invalid. Any other error is an unknown outcome.
func NotWritten(err error) bool {
	return errors.As(err, new(refusedError))
}
