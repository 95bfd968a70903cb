package mvcc

import (
	"context"

	"github.com/xacache/xacache/internal/eviction"
	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/shelf"
)

// rawCodec leaves keys as they are, and values on disk.
var rawCodec = &Codec[string, struct{}]{
	EncodeKey:   func(dst []byte, key string) ([]byte, error) { return append(dst, key...), nil },
	DecodeKey:   func(key []byte) (string, error) { return string(key), nil },
	DecodeValue: func([]byte) (struct{}, error) { return struct{}{}, nil },
}

// openDormantTables stands in for the durable caches that the program has not created yet, or never will
// in this run, so that invalidations reach their entries all the same.
func (e *Engine) openDormantTables() error {
	if e.area == nil {
		return nil
	}
	shelves, err := shelf.List(e.area)
	for _, s := range shelves {
		config := Config[string, struct{}]{Name: s.Name(), Codec: rawCodec, Wire: *rawCodec, Durable: true, Limits: eviction.Limits{Entries: 1}}
		t := newTable(e, config, s)
		t.dormant = true
		e.replaceTable(nil, t)
	}
	return err
}

// holdDormant returns the dormant table of that name, if any, and keeps changes away from it until release.
func (e *Engine) holdDormant(name string) (dormant table, release func(), err error) {
	if dormant = tableNamed(e.allTables(), name); dormant == nil {
		return nil, func() {}, nil
	}
	owner := new(lock.Owner)
	w := waiter{ctx: context.Background(), engine: e, patience: e.LockWait}
	if err := e.catalog.acquire(w, owner, lock.Write); err != nil {
		return nil, nil, err
	}
	return dormant, func() { e.catalog.release(owner) }, nil
}

// DestroyDormant deletes what is stored under a name that no table has. It reports whether there was any.
func (e *Engine) DestroyDormant(name string) (bool, error) {
	if err := e.enter(); err != nil {
		return false, err
	}
	defer e.leave()
	dormant, release, err := e.holdDormant(name)
	if err != nil || dormant == nil {
		return false, err
	}
	defer release()
	if err := shelf.Discard(e.area, name); err != nil {
		return false, err
	}
	e.replaceTable(dormant, nil)
	dormant.close()
	return true, nil
}

// openShelf returns a new table's place on disk, or nil. Entries that it will not keep up to date, or could
// not read, are dropped.
func (e *Engine) openShelf(dormant table, name string, usesDisk, durable bool, schema string, layout uint64) (*shelf.Shelf, error) {
	if e.area == nil {
		return nil, nil
	}
	if dormant != nil && durable && dormant.describe().shelf.Schema() == schema {
		if s, err := dormant.describe().shelf.WithLayout(layout); s != nil || err != nil {
			return s, err
		}
	}
	if err := shelf.Discard(e.area, name); err != nil || !usesDisk {
		return nil, err
	}
	s, err := shelf.New(e.area, name, schema, layout)
	if err == nil && durable {
		err = s.Register()
	}
	return s, err
}

func (t *Table[K, V]) restoreShelf() error {
	if !t.Durable {
		return nil
	}
	r := t.era.Load()
	r.measured.Store(false)
	t.tendDiskSoon()
	return t.shelf.Restore(r.bay.Load())
}
