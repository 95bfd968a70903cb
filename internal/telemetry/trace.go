package telemetry

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/xacache/xacache/xa"
)

// Protocol is how a transaction commits.
type Protocol string

// The protocols.
const (
	NoProtocol   Protocol = "none" // it never got as far as choosing
	OnePhase     Protocol = "one_phase"
	LastResource Protocol = "last_resource"
	TwoPhase     Protocol = "two_phase"
)

// Outcome is what a transaction's caller was told.
type Outcome string

// The outcomes.
const (
	Committed  Outcome = "committed"
	RolledBack Outcome = "rolled_back"
	Heuristic  Outcome = "heuristic"
	Unknown    Outcome = "unknown"
)

// Phase is something that is done to a branch or to the log.
type Phase string

// The phases.
const (
	Enlist   Phase = "enlist" // takes no time, and has no span
	Prepare  Phase = "prepare"
	Commit   Phase = "commit"
	Rollback Phase = "rollback"
	LogSync  Phase = "sync log"
)

// maxEvents limits a timeline. Past it, the newest event replaces the one before.
const maxEvents = 64

// Timeline is what has happened to one transaction.
type Timeline struct {
	ID       string
	Began    time.Time
	Ended    time.Time // zero while it is live
	Protocol Protocol
	Outcome  Outcome // empty while it is live
	Failure  string  // one of a few words, such as "conflict"; empty if none is known
	Events   []Event
}

// Event is one phase of one branch.
type Event struct {
	Phase        Phase
	Resource     string // empty for the log
	Began, Ended time.Time
	Failed       bool
}

// Trace records one transaction. Its methods are safe for concurrent use, and do nothing on nil.
type Trace struct {
	recorder *Recorder
	span     Span
	board    *Board // nil if there was none at the start

	mu         sync.Mutex
	timeline   Timeline
	committing time.Time
	cause      error
}

// Begin starts the record of a transaction, under the span in ctx.
func (r *Recorder) Begin(ctx context.Context, id string) *Trace {
	t := &Trace{recorder: r, board: r.board.Load(), timeline: Timeline{ID: id, Began: time.Now(), Protocol: NoProtocol}}
	_, t.span = r.tracer.Start(ctx, "transaction", TransactionKey.String(id))
	t.board.add(t)
	return t
}

// Bind returns a context in which new spans are children of the transaction's.
func (t *Trace) Bind(ctx context.Context) context.Context {
	if t == nil || t.span.span == nil {
		return ctx
	}
	return trace.ContextWithSpan(ctx, t.span.span)
}

// Origin returns what recovery needs to link to the transaction's span.
func (t *Trace) Origin() Origin {
	if t == nil || t.span.span == nil {
		return nil
	}
	return originOf(t.span.span.SpanContext())
}

func (t *Trace) update(change func()) {
	if t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		change()
	}
}

// Committing notes that the commit starts.
func (t *Trace) Committing() { t.update(func() { t.committing = time.Now() }) }

// Chose notes the protocol.
func (t *Trace) Chose(protocol Protocol) { t.update(func() { t.timeline.Protocol = protocol }) }

// Failed notes why the transaction does not commit. The first cause counts.
func (t *Trace) Failed(cause error) {
	t.update(func() {
		if t.cause == nil {
			t.cause = cause
		}
	})
}

// Enlisted notes a new branch.
func (t *Trace) Enlisted(resource string) {
	t.update(func() {
		now := time.Now()
		t.addLocked(Event{Phase: Enlist, Resource: resource, Began: now, Ended: now})
	})
}

func (t *Trace) addLocked(event Event) (index int) {
	if t.board != nil {
		t.timeline.Events = append(t.timeline.Events[:min(len(t.timeline.Events), maxEvents-1)], event)
	}
	return len(t.timeline.Events) - 1
}

// Step is a phase in progress.
type Step struct {
	trace *Trace
	span  Span
	index int
}

// Start notes the start of a phase. The context is for the call that carries it out.
func (t *Trace) Start(ctx context.Context, phase Phase, resource string) (context.Context, Step) {
	if t == nil {
		return ctx, Step{}
	}
	s := Step{trace: t}
	t.update(func() { s.index = t.addLocked(Event{Phase: phase, Resource: resource, Began: time.Now()}) })
	if resource == "" {
		ctx, s.span = t.recorder.tracer.Start(t.Bind(ctx), string(phase))
	} else if t.span.span != nil {
		ctx, s.span = t.recorder.tracer.Start(t.Bind(ctx), string(phase)+" "+resource, ResourceKey.String(resource))
	}
	return ctx, s
}

// End notes the end of the phase.
func (s Step) End(err error) {
	s.span.End(err)
	s.trace.update(func() {
		if s.index >= 0 {
			event := &s.trace.timeline.Events[s.index]
			event.Ended, event.Failed = time.Now(), err != nil
		}
	})
}

// End closes the record.
func (t *Trace) End(ctx context.Context, outcome Outcome) {
	if t == nil {
		return
	}
	t.mu.Lock()
	now, cause, committing := time.Now(), t.cause, t.committing
	t.timeline.Ended, t.timeline.Outcome = now, outcome
	if outcome == Committed {
		cause = nil
	} else if cause != nil {
		t.timeline.Failure = errorType(cause)
	}
	attributes := []attribute.KeyValue{OutcomeKey.String(string(outcome)), ProtocolKey.String(string(t.timeline.Protocol))}
	t.mu.Unlock()

	if t.span.span != nil {
		t.span.span.SetAttributes(attributes...)
		t.span.End(cause)
	}
	var latency time.Duration
	if !committing.IsZero() {
		latency = now.Sub(committing)
	}
	t.board.finish(t, outcome, now, latency)

	r, ctx := t.recorder, t.Bind(context.WithoutCancel(ctx))
	if r.transactions.Enabled(ctx) || r.commitTime.Enabled(ctx) {
		labels := metric.WithAttributeSet(attribute.NewSet(attributes...))
		if r.transactions.Add(ctx, 1, labels); !committing.IsZero() {
			r.commitTime.Record(ctx, latency.Seconds(), labels)
		}
	}
	if errors.Is(cause, xa.ErrConflict) {
		r.conflicts.Add(ctx, 1)
	}
}

func (t *Trace) snapshot() Timeline {
	t.mu.Lock()
	defer t.mu.Unlock()
	timeline := t.timeline
	timeline.Events = slices.Clone(timeline.Events)
	return timeline
}
