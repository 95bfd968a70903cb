package recovery

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/sleep"
)

const (
	// While something is waiting, passes follow each other with a pause that doubles between these.
	firstPause = 20 * time.Millisecond
	lastPause  = time.Second
	// An idle node looks this often for a prepare that landed late in a resource that has no fence.
	idlePause = 30 * time.Second
	// trimPause is the time between two clean-ups of a database's commit records.
	trimPause = time.Second
	// conditionPause is how often Wait looks at the conditions, which change with no pass.
	conditionPause = 50 * time.Millisecond
)

// ErrClosed is matched by the errors of a [Recoverer] whose transaction manager has closed.
var ErrClosed = errors.New("recovery: the transaction manager is closed")

// Recoverer is one transaction manager's recovery. It is safe for concurrent use.
type Recoverer struct {
	port
	node     *settle.Node
	running  context.Context // ends when the manager closes
	routines sync.WaitGroup

	turn    chan struct{} // held for a pass, and guards history
	history *history

	mu         sync.Mutex
	report     Report           // as of the last pass, without what the node holds
	trimErrors map[string]error // by database
	changed    chan struct{}    // closed and replaced when either changes
	forPeers   struct{ committed, rolledBack int }

	branches map[string][]ops.Branch // of each unfinished transaction; replaced, under mu, by each pass
}

func init() { ops.StartRecovery = start }

func start(ctx context.Context, node *settle.Node) (_ ops.Recoverer, stop func() error, err error) {
	history, err := loadHistory(node)
	if err != nil {
		return nil, nil, errors.Join(err, node.Close(false))
	}
	running, cancel := context.WithCancel(context.WithoutCancel(ctx))
	r := &Recoverer{
		node: node, running: running, history: history,
		turn: make(chan struct{}, 1), trimErrors: map[string]error{}, changed: make(chan struct{}),
	}
	stop = func() error {
		cancel()
		r.turn <- struct{}{} // for good
		r.routines.Wait()
		return r.finish(context.WithoutCancel(ctx))
	}
	if r.port = ops.NewPort(desk{r, ops.IsDormant(ctx)}, node); ops.IsDormant(ctx) {
		return r, stop, nil
	}
	if _, err := r.Pass(ctx); err != nil {
		return nil, nil, errors.Join(err, stop())
	}
	r.routines.Go(r.loop)
	if node.Cluster != nil {
		r.routines.Go(r.watchPeers)
	}
	return r, stop, nil
}

// Pass runs a pass now, and returns the report that follows it. A resource's failure is part of the
// report. The error says that ctx ended or the manager closed.
func (r *Recoverer) Pass(ctx context.Context) (Report, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(r.running, func() { cancel(ErrClosed) })()
	select {
	case r.turn <- struct{}{}:
	case <-ctx.Done():
		return r.Report(), context.Cause(ctx)
	}
	if r.running.Err() != nil {
		cancel(ErrClosed)
	} else if report := newPass(r).run(ctx); ctx.Err() == nil {
		r.publish(report) // an interrupted pass has not seen all that is waiting
	}
	<-r.turn
	return r.Report(), context.Cause(ctx)
}

// Wait returns once [Report.Err] is nil. If ctx ends first, the error says what is being waited for.
func (r *Recoverer) Wait(ctx context.Context) error {
	for {
		r.mu.Lock()
		changed := r.changed
		r.mu.Unlock()
		waiting := r.Report().Err()
		if waiting == nil {
			return nil
		}
		select {
		case <-changed:
		case <-time.After(conditionPause):
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), waiting)
		case <-r.running.Done():
			return fmt.Errorf("%w: %w", ErrClosed, waiting)
		}
	}
}

// Forget discards the heuristic outcome of the transaction with that id, in its resources and in the log.
func (r *Recoverer) Forget(ctx context.Context, id string) error {
	if r.running.Err() != nil {
		return ErrClosed
	}
	if err := r.node.Forget(ctx, id); err != nil {
		return fmt.Errorf("recovery: %w", err)
	}
	return nil
}

func (r *Recoverer) loop() {
	pause, report := firstPause, r.Report()
	for {
		wait := idlePause
		if report.complete() {
			pause = firstPause
		} else {
			wait, pause = pause, min(2*pause, lastPause)
		}
		select {
		case <-r.running.Done():
			return
		case <-r.node.Wake:
			// A burst of failures gets one pass, and not one each.
			if sleep.For(r.running, firstPause) != nil {
				return
			}
		case <-time.After(wait):
		}
		report, _ = r.Pass(r.running)
	}
}

// keepTrimmed deletes a database's finished commit records, and watches it for lost commits, until the
// manager closes. It has a goroutine of its own so that no other resource's outage lets the table grow.
func (r *Recoverer) keepTrimmed(database *settle.Resource) {
	for sleep.For(r.running, trimPause) == nil {
		ctx, cancel := context.WithTimeout(r.running, r.node.Timeout)
		err := errors.Join(r.node.LedgerOf(database).Trim(ctx), database.Ledger.CheckReceipt(ctx))
		cancel()
		if r.running.Err() != nil {
			return
		}
		r.mu.Lock()
		isNews := err != nil && r.trimErrors[database.Name] == nil
		r.trimErrors[database.Name] = err
		r.announceLocked()
		r.mu.Unlock()
		if isNews {
			r.node.Logger.Warn("xacache: cannot check or delete finished commit records", "resource", database.Name, "error", err)
		}
	}
}

// finish ends the run, once no transaction or pass is running.
func (r *Recoverer) finish(ctx context.Context) error {
	node := r.node
	clean := node.Settled()
	var unfinished []*settle.Job
	for _, job := range node.Deferred() {
		if !job.Concluded {
			clean, unfinished = false, append(unfinished, job)
		}
	}
	if clean {
		ctx := node.Bound(ctx)
		settle.Together(r.history.examinedDatabases(node), func(database *settle.Resource) {
			// A database that fails stays active, and the next run asks it before presuming anything.
			_ = database.Ledger.Deactivate(ctx)
		})
	}
	// A run that never settled has changed nothing, and leaves the log as clean as it found it.
	err := node.Close(clean || node.Clean && !node.Settled() && len(unfinished) == 0)
	// The keys are let go only now that the local resources wait for the next run.
	for _, job := range unfinished {
		job.Surrender()
	}
	for _, job := range unfinished {
		if job.Afterwards != nil {
			job.Afterwards(participant.Unknown, nil, job.Notices)
		}
	}
	return err
}
