package disk

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
)

// Get returns a copy of the value under key.
func (db *DB) Get(key []byte) (value []byte, found bool, err error) {
	if err := db.state.enter(); err != nil {
		return nil, false, err
	}
	defer db.state.leave()
	shared, closer, err := db.pebble.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, false, db.readError(nil)
	}
	if err == nil {
		value = bytes.Clone(shared)
		err = closer.Close()
	}
	if err := db.readError(err); err != nil {
		return nil, false, err
	}
	return value, true, nil
}

// Scan visits the keys in [lower, upper) in order, as they were when it began, until visit returns
// false. An empty bound is no bound. The slices are valid only during visit, and must not be changed.
// Visit may call Get, Scan and Write, which return ErrClosed if Close is waiting.
func (db *DB) Scan(lower, upper []byte, visit func(key, value []byte) bool) (err error) {
	if err := db.state.enter(); err != nil {
		return err
	}
	defer db.state.leave()
	var bounds pebble.IterOptions
	if len(lower) > 0 {
		bounds.LowerBound = lower
	}
	if len(upper) > 0 {
		if bytes.Compare(lower, upper) >= 0 {
			return nil
		}
		bounds.UpperBound = upper
	}
	iter, err := db.pebble.NewIter(&bounds)
	if err != nil {
		return db.readError(err)
	}
	defer func() { err = db.readError(iter.Close()) }() // Close returns any error met on the way
	for ok := iter.First(); ok && db.state.failure() == nil; ok = iter.Next() {
		value, err := iter.ValueAndErr()
		if err != nil || !visit(iter.Key(), value) {
			break
		}
	}
	return nil
}

// readError is the result of a read that ended in err. A read that overlaps a failure fails too,
// since it may have seen a write that will not survive. An I/O error in a read is not latched:
// nothing is lost by it, and the next read may work.
func (db *DB) readError(err error) error {
	if failure := db.state.failure(); failure != nil {
		return failure
	}
	if err != nil {
		return fmt.Errorf("read store: %w", err)
	}
	return nil
}
