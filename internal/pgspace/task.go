package pgspace

import (
	"fmt"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/pgrules"
)

// task is the state of one kind of background work, as the database's health shows it.
type task struct {
	name    string
	unwatch func()

	mu    sync.Mutex
	began time.Time // when the round in progress began; zero between rounds
	err   error     // of the latest round
}

func (s *Store) watch(t *task, name string) {
	t.name, t.unwatch = name, s.rules.Health.Watch(name, t.state)
}

func (t *task) state() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err == nil && !t.began.IsZero() && time.Since(t.began) > maxLag {
		return fmt.Errorf("it is behind: one round has taken %v so far", time.Since(t.began).Round(time.Second))
	}
	return t.err
}

func (t *task) begin() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.began = time.Now()
}

// report records how a round of the task has ended, and logs the first failure of a series.
func (s *Store) report(t *task, err error) {
	if s.life.Err() != nil {
		return
	}
	t.mu.Lock()
	first := err != nil && t.err == nil
	t.err, t.began = pgrules.MarkIncurable(err), time.Time{}
	t.mu.Unlock()
	if first {
		s.logger.Warn("xacache: a shared space's background work has failed, and will be tried again", "task", t.name, "error", err)
	}
}
