// Package logstore is the content of a log: the transaction manager's records and the local resources'
// data, in one pebble store.
//
// Sharing one write-ahead log is what makes commits cheap. Writes survive a crash as a prefix of their
// order, so a sync covers every earlier write, and a record that is deleted after its effect was written
// cannot vanish without that effect.
package logstore

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/txid"
)

// FormatVersion is the version of everything in a log, and of the commit records that go with it.
const FormatVersion = 1

// seqBlock is how many sequence numbers one forced write reserves.
const seqBlock = 1 << 32

// Store is an open log.
type Store struct {
	db   *disk.DB
	dir  string
	node txid.Node

	seq      atomic.Uint64 // the last number given out
	seqLimit atomic.Uint64 // on disk; no number above it has been given out

	// gate is nil while areas may be used. Otherwise it is closed when they may.
	gate atomic.Pointer[chan struct{}]
	// restored counts the prepared branches that guard keys in some area.
	restored atomic.Int64

	standing   atomic.Pointer[Standing]
	renumbered atomic.Bool // the log is restored, and this run's number is not one of its lost history

	mu      sync.Mutex
	header  header
	running bool // a transaction manager has the log
	areas   map[string]*Area
}

// header is the state of the log as a whole.
type header struct {
	Node     txid.Node `cbor:"1,keyasint"`
	Run      uint64    `cbor:"2,keyasint"`
	SeqLimit uint64    `cbor:"3,keyasint"`
	// Unsettled is set from the start of a manager until it closes with nothing left to do.
	Unsettled bool `cbor:"4,keyasint"`
	// Losses counts the times that a database was found to have lost commits.
	Losses    uint64 `cbor:"5,keyasint"`
	LossCause string `cbor:"6,keyasint"`
}

// Open opens the log in dir, or makes one.
func Open(dir string, options disk.Options) (*Store, error) {
	db, err := disk.Open(dir, options)
	if err != nil {
		return nil, err
	}
	s := &Store{db: db, dir: dir, areas: map[string]*Area{}}
	if err := s.load(); err != nil {
		_ = db.Close() // err says more
		return nil, fmt.Errorf("log in %q: %w", dir, err)
	}
	return s, nil
}

func (s *Store) load() error {
	version, found, err := s.db.Get(formatKey)
	if err != nil {
		return err
	}
	if !found {
		if err := s.create(); err != nil {
			return err
		}
	} else if err := checkVersion(version); err != nil {
		return err
	}
	if s.header, found, err = get[header](s, headerKey); err != nil {
		return err
	} else if !found {
		return fmt.Errorf("%w: it has no header", ErrDamaged)
	}
	s.node = s.header.Node
	s.seq.Store(s.header.SeqLimit)
	s.seqLimit.Store(s.header.SeqLimit)
	if s.header.Unsettled {
		s.hold()
	}
	return s.loadStanding()
}

func (s *Store) create() error {
	empty := true
	if err := s.db.Scan(nil, nil, func(_, _ []byte) bool { empty = false; return false }); err != nil {
		return err
	}
	if !empty {
		return errors.New("it is some other program's pebble store; give the log a directory of its own")
	}
	var node [8]byte
	rand.Read(node[:])
	return s.db.Write(true, func(b disk.Batch) {
		b.Set(formatKey, []byte{FormatVersion})
		b.Set(headerKey, encode(header{Node: txid.Node(binary.BigEndian.Uint64(node[:]))}))
	})
}

// Close syncs and closes the log.
func (s *Store) Close() error {
	err := s.db.Close()
	s.release() // whoever waits now meets the closed store
	return err
}

// Node returns the id that was made with the log.
func (s *Store) Node() txid.Node { return s.node }

// Dir returns the log's directory.
func (s *Store) Dir() string { return s.dir }

// Disk returns the store underneath, for its size and its health.
func (s *Store) Disk() *disk.DB { return s.db }

// Err returns nil while the log is usable.
func (s *Store) Err() error { return s.db.Err() }

// NextSeq returns a number greater than any that the log has given out, in this process or an earlier one.
func (s *Store) NextSeq() (uint64, error) {
	seq := s.seq.Add(1)
	if seq <= s.seqLimit.Load() {
		return seq, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if seq > s.header.SeqLimit {
		if err := s.updateHeaderLocked(func(h *header) { h.SeqLimit = seq + seqBlock }); err != nil {
			return 0, err
		}
	}
	return seq, nil
}

// LastSeq returns a number no less than any that NextSeq has returned, and less than any it will.
func (s *Store) LastSeq() uint64 { return min(s.seq.Load(), s.seqLimit.Load()) }

func (s *Store) updateHeaderLocked(change func(*header)) error {
	next := s.header
	change(&next)
	if err := s.db.Write(true, func(b disk.Batch) { b.Set(headerKey, encode(next)) }); err != nil {
		return err
	}
	s.header = next
	s.seqLimit.Store(next.SeqLimit)
	return nil
}
