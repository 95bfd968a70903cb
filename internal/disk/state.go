package disk

import (
	"fmt"
	"sync"
	"sync/atomic"
)

// state latches failure and closing, and counts the calls in flight, so that pebble is closed only
// when none is inside it. A call is refused and never queued, so calls may nest.
type state struct {
	mu       sync.Mutex           // serializes changes of stop
	stop     atomic.Pointer[stop] // nil while the store is usable
	stopping chan struct{}        // closed once stop is set
	failed   chan struct{}        // closed once stop has a failure
	closing  chan struct{}        // closed once stop is marked closed

	calls atomic.Int64
	idle  chan struct{} // signalled when calls falls to zero after a stop
}

// stop says why the store takes no more calls.
type stop struct {
	failure error // nil if it was only closed
	closed  bool
	err     error // what calls return
}

func newState() *state {
	return &state{
		stopping: make(chan struct{}),
		failed:   make(chan struct{}),
		closing:  make(chan struct{}),
		idle:     make(chan struct{}, 1),
	}
}

func (s *state) err() error {
	if stop := s.stop.Load(); stop != nil {
		return stop.err
	}
	return nil
}

func (s *state) failure() error {
	if stop := s.stop.Load(); stop != nil {
		return stop.failure
	}
	return nil
}

// fail latches cause, unless a failure is latched already.
func (s *state) fail(cause error) {
	s.change(func(next *stop) {
		if next.failure == nil {
			next.failure = fmt.Errorf("%w (fix the cause, then open it again): %w", ErrFailed, cause)
		}
	})
}

func (s *state) close() { s.change(func(next *stop) { next.closed = true }) }

func (s *state) change(edit func(*stop)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var last stop
	if current := s.stop.Load(); current != nil {
		last = *current
	}
	next := last
	edit(&next)
	switch {
	case !next.closed:
		next.err = next.failure
	case next.failure == nil:
		next.err = ErrClosed
	default:
		next.err = fmt.Errorf("%w: %w", ErrClosed, next.failure)
	}
	s.stop.Store(&next)
	if last.err == nil {
		close(s.stopping)
	}
	if last.failure == nil && next.failure != nil {
		close(s.failed)
	}
	if !last.closed && next.closed {
		close(s.closing)
	}
}

// enter admits a call, which must then leave.
func (s *state) enter() error {
	// Refused callers stay out of the count, or a stream of them could starve drain.
	if err := s.err(); err != nil {
		return err
	}
	s.calls.Add(1)
	// Either this load sees the stop, or drain sees the count.
	if err := s.err(); err != nil {
		s.leave()
		return err
	}
	return nil
}

func (s *state) leave() {
	if s.calls.Add(-1) == 0 && s.stop.Load() != nil {
		signal(s.idle)
	}
}

// signal leaves a token in c, unless one is there.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// drain returns once the store has stopped and its last call has left.
func (s *state) drain() {
	<-s.stopping
	for s.calls.Load() > 0 {
		<-s.idle
	}
}
