// Package fakedb is a database in memory, for tests that need more faults in a second than a real server
// can be given. It has what the commit protocols rest on: row locks, sessions that outlive their client,
// prepared branches, fences, commit records and watermarks.
//
// A Server outlives the processes that use it. Each reaches it through a Database or a Plain, whose every
// request crosses a Network that the test supplies.
package fakedb

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// SessionLife is how long after its start a server ends a session that has not prepared. It stands for
// the time that a server takes to notice a dead client.
const SessionLife = 2 * time.Second

var errNoSession = &xa.Error{Code: xa.RolledBackComm, Err: errors.New("fakedb: the session has ended")}

// Server is the database. It is safe for concurrent use.
type Server struct {
	name  string
	trims atomic.Int64 // numbers them in the order in which they were sent

	mu sync.Mutex
	contents
	sessions map[xa.Xid]*session
	released chan struct{} // closed and replaced when a session ends or prepares
}

// contents is what a backup holds.
type contents struct {
	rows     map[string][]int // each row's committed values, oldest first
	prepared map[xa.Xid]*session
	fates    []participant.Outcome // by session number
	owners   map[string]*owner
}

// session is a transaction on the server.
type session struct {
	number int
	locks  map[string]bool
	writes map[string]int
	expiry *time.Timer
}

// NewServer returns an empty server. Its name is that of the resources that reach it.
func NewServer(name string) *Server {
	return &Server{
		name: name, sessions: map[xa.Xid]*session{}, released: make(chan struct{}),
		contents: contents{rows: map[string][]int{}, prepared: map[xa.Xid]*session{}, owners: map[string]*owner{}},
	}
}

func (s *Server) Name() string { return s.name }

// History returns every value that the row has been committed with, oldest first.
func (s *Server) History(row string) []int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.rows[row])
}

// Value returns the row's committed value, or zero.
func (s *Server) Value(row string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.valueLocked(row)
}

func (s *Server) valueLocked(row string) int {
	if history := s.rows[row]; len(history) > 0 {
		return history[len(history)-1]
	}
	return 0
}

// Prepared lists the prepared branches.
func (s *Server) Prepared() []xa.Xid {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.preparedLocked()
}

func (s *Server) preparedLocked() []xa.Xid {
	return slices.SortedFunc(maps.Keys(s.prepared), func(a, b xa.Xid) int { return s.prepared[a].number - s.prepared[b].number })
}

// Plant prepares an empty branch, as some other program would.
func (s *Server) Plant(xid xa.Xid) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.beginLocked(xid)
	_, _ = s.prepareLocked(xid) // it has just begun
}

// Restart ends every session. What was committed or prepared stays.
func (s *Server) Restart() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.terminateLocked(func(xa.Xid) bool { return true })
}

// Backup returns a function that restarts the server with the contents that it has now.
func (s *Server) Backup() (restore func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	backup := s.clone()
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.terminateLocked(func(xa.Xid) bool { return true })
		s.contents = backup.clone()
	}
}

func (c *contents) clone() contents {
	clone := contents{map[string][]int{}, maps.Clone(c.prepared), slices.Clone(c.fates), map[string]*owner{}}
	for row, history := range c.rows {
		clone.rows[row] = slices.Clone(history)
	}
	for name, o := range c.owners {
		clone.owners[name] = &owner{watermark: o.watermark, records: maps.Clone(o.records)}
	}
	return clone
}

func (s *Server) beginLocked(xid xa.Xid) {
	begun := &session{number: len(s.fates), locks: map[string]bool{}, writes: map[string]int{}}
	s.fates = append(s.fates, participant.Unknown)
	s.sessions[xid] = begun
	begun.expiry = time.AfterFunc(SessionLife, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		_ = s.endLocked(xid, participant.RolledBack) // unless it has just ended
	})
}

// lockLocked takes a row's lock for an open session, or returns a channel that says when to try again.
func (s *Server) lockLocked(xid xa.Xid, row string) (retry <-chan struct{}, err error) {
	asker := s.sessions[xid]
	if asker == nil {
		return nil, errNoSession
	}
	for _, holders := range []map[xa.Xid]*session{s.sessions, s.prepared} {
		for _, holder := range holders {
			if holder != asker && holder.locks[row] {
				return s.released, nil
			}
		}
	}
	asker.locks[row] = true
	return nil, nil
}

func (s *Server) prepareLocked(xid xa.Xid) (number int, err error) {
	open := s.sessions[xid]
	if open == nil {
		return 0, errNoSession
	}
	s.detachLocked(xid)
	s.prepared[xid] = open
	return open.number, nil
}

// endLocked ends a session that has not prepared.
func (s *Server) endLocked(xid xa.Xid, outcome participant.Outcome) error {
	open := s.sessions[xid]
	if open == nil {
		return errNoSession
	}
	s.detachLocked(xid)
	s.concludeLocked(open, outcome)
	return nil
}

// finishLocked ends a prepared branch.
func (s *Server) finishLocked(xid xa.Xid, outcome participant.Outcome) error {
	branch := s.prepared[xid]
	if branch == nil {
		return xastate.Unknown(xid)
	}
	delete(s.prepared, xid)
	s.concludeLocked(branch, outcome)
	s.announceLocked()
	return nil
}

func (s *Server) terminateLocked(doomed func(xa.Xid) bool) {
	for xid := range s.sessions {
		if doomed(xid) {
			_ = s.endLocked(xid, participant.RolledBack) // it is open
		}
	}
}

func (s *Server) detachLocked(xid xa.Xid) {
	s.sessions[xid].expiry.Stop()
	delete(s.sessions, xid)
	s.announceLocked()
}

func (s *Server) concludeLocked(ended *session, outcome participant.Outcome) {
	s.fates[ended.number] = outcome
	if outcome == participant.Committed {
		for row, value := range ended.writes {
			s.rows[row] = append(s.rows[row], value)
		}
	}
}

func (s *Server) announceLocked() {
	close(s.released)
	s.released = make(chan struct{})
}
