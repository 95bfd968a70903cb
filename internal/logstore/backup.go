package logstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/disk"
)

// OpenReadOnly opens the log in dir for reading, and changes no file.
func OpenReadOnly(dir string, options disk.Options) (*Store, error) {
	db, err := disk.OpenReadOnly(dir, options)
	if err != nil {
		return nil, err
	}
	s := &Store{db: db, dir: dir, areas: map[string]*Area{}}
	_, found, err := db.Get(formatKey)
	if err == nil && !found {
		err = errors.New("it is a pebble store, and not a log")
	} else if err == nil {
		err = s.load()
	}
	if err != nil {
		_ = db.Close() // err says more
		return nil, fmt.Errorf("log in %q: %w", dir, err)
	}
	return s, nil
}

// Unsettled reports whether the log has a manager, or its last one left work behind.
func (s *Store) Unsettled() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.header.Unsettled
}

// Backup copies the log to a new directory, and marks the copy as restored.
func (s *Store) Backup(ctx context.Context, dir string) error {
	mark := encode(Standing{
		Restored:   "the log was restored from a backup taken at " + time.Now().UTC().Format(time.RFC3339),
		WrittenOff: s.Standing().WrittenOff, Drop: s.Standing().Drop,
	})
	return s.db.CopyTo(ctx, dir, func(b disk.Batch) { b.Set(standingKey, mark) })
}

// Verify reads the whole log, and checks every checksum and every record. It returns how many records and
// durable entries there are. What an entry means is its resource's business.
func (s *Store) Verify(ctx context.Context) (records, entries int, err error) {
	if err := s.db.Check(); err != nil {
		return 0, 0, err
	}
	scanErr := s.db.Scan(nil, nil, func(key, value []byte) bool {
		if key[0] == kindEntry {
			entries++
		} else if damage := checkRecord(key, value); damage != nil {
			err = fmt.Errorf("record %q: %w", key, damage)
		} else {
			records++
		}
		err = cmp.Or(err, context.Cause(ctx), s.db.Err())
		return err == nil
	})
	if err = cmp.Or(err, scanErr); err == nil {
		_, err = s.AllPrepared()
	}
	return records, entries, err
}

func checkRecord(key, value []byte) (err error) {
	switch key[0] {
	case kindArea:
		_, err = decode[areaRecord](value)
	case kindDecision:
		_, err = DecodeDecision(value)
	case kindHeuristic:
		_, err = decode[Heuristic](value)
	case kindDatabase:
		_, err = decode[DatabaseState](value)
	case kindReceipt:
		_, err = decode[Receipt](value)
	case kindVerdict:
		_, err = decode[Verdict](value)
	case kindMark:
		if len(key) < 2 || len(key) != 2+int(key[1])+8 {
			err = fmt.Errorf("%w: a mark's key does not parse", ErrDamaged)
		}
	case kindMeta, kindPrepared: // Open has read the one, and AllPrepared reads the other
	default:
		err = fmt.Errorf("%w: no kind of record starts like that", ErrDamaged)
	}
	return err
}
