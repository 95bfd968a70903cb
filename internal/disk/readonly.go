package disk

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
)

// OpenReadOnly opens the store in dir without changing any file, so it shows what a crash left and
// repairs nothing. It must not be written to. It refuses a directory that is in use, except on Windows and
// on file systems where a directory cannot be locked.
func OpenReadOnly(dir string, o Options) (*DB, error) {
	db, err := openReadOnly(dir, o)
	if err != nil {
		return nil, fmt.Errorf("read store %q: %w", dir, explain(err))
	}
	return db, nil
}

func openReadOnly(dir string, o Options) (_ *DB, err error) {
	if o, err = o.withDefaults(); err != nil {
		return nil, err
	}
	if dir, err = resolve(o.FS, dir); err != nil {
		return nil, err
	}
	lock := new(dirLock)
	defer func() {
		if err != nil {
			err = errors.Join(err, lock.Close())
		}
	}()
	if err := lock.lockDir(o.FS, dir); err != nil { // taking the lock file would write it
		return nil, err
	}
	if fresh, err := inspect(o.FS, dir); err != nil || fresh {
		return nil, cmp.Or(err, errors.New("the directory holds no store: name the one that the service uses"))
	}
	if err := checkSeals(o.FS, dir); err != nil {
		return nil, err
	}
	db := &DB{state: newState(), throttle: newThrottle(), readOnly: true, closed: make(chan struct{})}
	db.guard = newGuardFS(o.FS, dir, db.state)
	options := db.pebbleOptions(o, db.guard)
	options.ReadOnly = true
	if db.pebble, err = pebble.Open(dir, options); err != nil {
		return nil, cmp.Or(db.state.failure(), err)
	}
	go func() {
		<-db.state.closing
		db.state.drain()
		db.closeErr = errors.Join(db.pebble.Close(), lock.Close())
		close(db.closed)
	}()
	return db, nil
}

// Check reads every table, overwritten versions included, and checks their checksums and their order.
func (db *DB) Check() error {
	if err := db.state.enter(); err != nil {
		return err
	}
	defer db.state.leave()
	return db.readError(explain(db.pebble.CheckLevels(nil)))
}
