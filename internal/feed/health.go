package feed

import (
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/pgrules"
)

// The feed's tasks, as the report names them.
const (
	taskFollow     = "following the cluster's changes"
	taskSweep      = "deleting the cluster's old changes and values"
	taskInvalidate = "invalidating tags from SQL"
)

// maxSweepDelay is how long a sweep may go on before it counts as having fallen behind.
const maxSweepDelay = time.Minute

// watchHealth has the database's report show the feed's state, until stop is called.
func (f *Feed) watchHealth() (stop func()) {
	set := &f.config.Database.Health
	stopFollow, stopSweep := set.Watch(taskFollow, f.followState), set.Watch(taskSweep, f.sweepState)
	return func() {
		stopFollow()
		stopSweep()
		set.Record(taskInvalidate, nil)
	}
}

func (f *Feed) followState() error {
	lag := f.Lag()
	if lag <= f.config.MaxStaleness {
		return nil
	}
	err := fmt.Errorf("this replica serves no hits, as it has not caught up for %v", lag.Round(time.Millisecond))
	if cause := f.pollFailure.Load(); cause != nil && *cause != nil {
		return pgrules.MarkIncurable(fmt.Errorf("%w: %w", err, *cause))
	}
	return err
}

// sweepStatus is that of a sweep which has not finished.
type sweepStatus struct {
	began   time.Time
	failure error // of its latest batch
}

func (f *Feed) sweepState() error {
	switch status := f.sweeping.Load(); {
	case status == nil:
	case status.failure != nil:
		return pgrules.MarkIncurable(status.failure)
	case time.Since(status.began) > maxSweepDelay:
		return fmt.Errorf("it has fallen behind, and has been working through a backlog for %v", time.Since(status.began).Round(time.Second))
	}
	return nil
}

// trouble logs a background task's failure when it starts, and not at each try.
type trouble struct{ failing bool }

func (t *trouble) note(f *Feed, what string, err error) {
	if err != nil && !t.failing && f.running.Err() == nil {
		f.config.Logger.Warn("xacache: "+what, "manager", string(f.manager), "error", err)
	}
	t.failing = err != nil
}
