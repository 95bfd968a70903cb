package feed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/xacache/xacache/internal/change"
)

const (
	bookmarkPause = time.Second
	// failurePause is the least time between the polls of a replica that has lost contact.
	failurePause = 100 * time.Millisecond
)

// round is one catching up, which all who asked before it began share.
type round struct {
	done chan struct{}
	err  error
}

func newRound() *round { return &round{done: make(chan struct{})} }

// Sync is mvcc.Link's.
func (f *Feed) Sync(ctx context.Context) error {
	r := f.next.Load()
	signal(f.wake)
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-f.running.Done():
		return ErrClosed
	}
}

// follower is the state of the one goroutine that polls.
type follower struct {
	*Feed
	knowsHeld  bool // it has read the changes that were held when it started
	bookmarked time.Time
	sweepAfter time.Duration // the age of the last tick at which this replica offers to make the next
	timeout    timeout

	// While a backlog is read page by page, the notices are ahead of the position. Each is read once, and
	// waits for the last page, since its own change would remove a value that was fetched before.
	noticed change.Position
	notices []notice
}

// newFollower resumes from the bookmark, if there is one, and catches up.
func (f *Feed) newFollower(ctx context.Context) (*follower, error) {
	bookmark, err := f.replica.Bookmark()
	if err != nil {
		return nil, err
	}
	if position, err := change.ParsePosition(string(bookmark)); err == nil {
		f.position.Store(&position)
	}
	w := &follower{Feed: f, noticed: f.Position()}
	return w, w.catchUp(ctx)
}

func (w *follower) run() {
	var contact trouble
	timer := time.NewTimer(w.config.PollInterval)
	defer timer.Stop()
	for {
		select {
		case <-w.running.Done():
			return
		case <-w.wake:
		case <-timer.C:
		}
		timer.Reset(w.config.PollInterval)
		r := w.next.Swap(newRound())
		if err := w.catchUp(w.running); err != nil {
			if w.running.Err() != nil {
				return
			}
			r.err = fmt.Errorf("cannot catch up with the other replicas: %w", err)
			timer.Reset(max(w.config.PollInterval, failurePause))
		}
		w.pollFailure.Store(&r.err)
		close(r.done)
		contact.note(w.Feed, "this replica cannot hear of the others' changes, and will stop serving hits", r.err)
	}
}

// farewell moves the bookmark past the replica's own last commits, which its next run would take for
// another's.
func (w *follower) farewell() {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.running), farewellTimeout)
	defer cancel()
	if w.config.Engine.Log != nil && w.config.Engine.Err() == nil {
		w.bookmarked = time.Time{}
		_ = w.catchUp(ctx) // the earlier bookmark stands
	}
}

var errNoEpoch = errors.New("the cluster's newest tick is from another server, and stays so")

// catchUp polls until the replica has all that had committed when the last poll was sent.
func (w *follower) catchUp(ctx context.Context) error {
	for epochs := 0; ; {
		position, sent := w.Position(), time.Now()
		p, err := w.poll(ctx, &w.timeout, position, w.noticed, !w.knowsHeld)
		switch {
		case err != nil:
			return err
		case p.now.Epoch == 0:
			if epochs++; epochs > 2 {
				return errNoEpoch
			}
			if err := w.startEpoch(ctx, &w.timeout, sweepRows); err != nil {
				return err
			}
			continue
		case !p.now.Covers(position) || !position.Covers(p.trimmed):
			if !w.restart(position, p) {
				continue
			}
		case !w.advance(position, p):
			continue
		}
		w.replica.Vouch(sent.Add(w.config.MaxStaleness))
		w.contact.Store(&sent)
		w.tidy(p)
		return nil
	}
}

// restart drops all that a replica holds, since it cannot learn what it has missed. It reports false if it
// needs another poll first.
func (w *follower) restart(position change.Position, p *page) bool {
	if w.knowsHeld {
		w.knowsHeld = false
		return false
	}
	if position.Epoch != 0 {
		reason := "it was away for longer than the changes are kept"
		if !p.now.Covers(position) {
			reason = "the database has crashed, failed over or been restored"
		}
		w.config.Logger.Warn("xacache: this replica drops its cached entries", "manager", string(w.manager), "reason", reason)
	}
	w.directory.distrust()
	w.replica.Receive(p.held, true)
	w.position.Store(&p.now)
	w.noticed, w.notices = p.now, nil
	w.knowsHeld = true
	return true
}

// advance takes in a page, and reports whether it was the last.
func (w *follower) advance(position change.Position, p *page) (last bool) {
	if p.unreadable != nil {
		w.config.Logger.Warn("xacache: this replica drops its cached entries, as it cannot read a change", "manager", string(w.manager), "error", p.unreadable)
		if w.knowsHeld { // which the drop would forget
			w.knowsHeld = false
			return false
		}
	}
	w.replica.Receive(append(p.held, p.changes...), p.unreadable != nil)
	w.knowsHeld = true
	w.takeNotices(p)
	if last = !p.isFull(); last {
		w.queuePushes()
		position = p.now
	} else {
		position = position.Toward(p.now, p.lastID)
	}
	w.position.Store(&position)
	return last
}

// tidy does the chores that hang on a complete poll.
func (w *follower) tidy(p *page) {
	if time.Since(w.bookmarked) >= bookmarkPause {
		w.bookmarked = time.Now()
		_ = w.replica.SetBookmark([]byte(p.now.String())) // the log reports it
	}
	// The jitter lets one replica make the tick before the others think of it.
	if pause := w.tickPause(); w.sweepAfter == 0 || p.tickAge >= w.sweepAfter {
		if w.sweepAfter != 0 {
			signal(w.sweepDue)
		}
		w.sweepAfter = pause + rand.N(pause)
	}
}
