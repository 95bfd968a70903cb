package disk

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// copyBatchBytes is about how much of a copy is in memory at once.
const copyBatchBytes = 1 << 20

// CopyTo makes a new store in dir, on the real file system, that holds this one as it was at one moment,
// and then what amend writes. The directory appears only once it is complete and durable.
//
// It copies keys and not files. Pebble's checkpoint would write through this store's file system, where a
// full backup disk would latch a failure, and its hard links would share any damage with the original.
func (db *DB) CopyTo(ctx context.Context, dir string, amend func(Batch)) error {
	if _, err := os.Lstat(dir); err == nil {
		return fmt.Errorf("%w: name a directory that is not there yet", &os.PathError{Op: "create", Path: dir, Err: os.ErrExist})
	}
	parent := filepath.Dir(filepath.Clean(dir))
	draft, err := os.MkdirTemp(parent, filepath.Base(dir)+".partial-")
	if err != nil {
		return unusable(err)
	}
	defer os.RemoveAll(draft) // gone already after a success
	target, err := Open(draft, Options{})
	if err != nil {
		return err
	}
	// Amending comes first too, so that a draft left by a crash cannot pass for the original.
	err = target.Write(true, amend)
	if err == nil {
		err = db.copyKeys(ctx, target, amend)
	}
	if err := cmp.Or(err, target.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft, dir); err != nil {
		return err
	}
	return syncDir(vfs.Default, parent)
}

func (db *DB) copyKeys(ctx context.Context, target *DB, amend func(Batch)) (err error) {
	var pairs [][2][]byte
	size := 0
	flush := func() error {
		defer func() { pairs, size = pairs[:0], 0 }()
		return cmp.Or(context.Cause(ctx), db.Err(), target.Write(false, func(b Batch) {
			for _, pair := range pairs {
				b.Set(pair[0], pair[1])
			}
			amend(b)
		}))
	}
	scanErr := db.Scan(nil, nil, func(key, value []byte) bool {
		pairs = append(pairs, [2][]byte{bytes.Clone(key), bytes.Clone(value)})
		if size += len(key) + len(value); size >= copyBatchBytes {
			err = flush()
		}
		return err == nil
	})
	if err := cmp.Or(err, scanErr); err != nil {
		return err
	}
	if err := flush(); err != nil || db.readOnly {
		return err
	}
	// The scan saw unsynced writes. The copy must hold nothing that the original can still lose.
	return db.Write(true, func(Batch) {})
}
