package telemetry

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
)

// Recorder is one transaction manager's telemetry.
type Recorder struct {
	tracer Tracer
	meter  metric.Meter

	transactions metric.Int64Counter
	commitTime   metric.Float64Histogram
	syncTime     metric.Float64Histogram
	conflicts    metric.Int64Counter

	board atomic.Pointer[Board]
}

// NewRecorder uses the providers, or the global ones where they are nil.
func NewRecorder(tracers trace.TracerProvider, meters metric.MeterProvider) (*Recorder, error) {
	r := &Recorder{tracer: NewTracer(tracers), meter: meterOf(meters)}
	var errs [4]error
	r.transactions, errs[0] = r.meter.Int64Counter("xacache.transactions", metric.WithUnit("{transaction}"),
		metric.WithDescription("Transactions that have ended, by outcome."))
	r.commitTime, errs[1] = r.meter.Float64Histogram("xacache.transaction.commit.duration", metric.WithUnit("s"), seconds,
		metric.WithDescription("Time from the start of a commit to its result."))
	r.syncTime, errs[2] = r.meter.Float64Histogram("xacache.log.sync.duration", metric.WithUnit("s"), seconds,
		metric.WithDescription("Time that a forced write to the log took."))
	r.conflicts, errs[3] = r.meter.Int64Counter("xacache.transaction.conflicts", metric.WithUnit("{transaction}"),
		metric.WithDescription("Transactions that rolled back because they lost a conflict."))
	return r, errors.Join(errs[:]...)
}

// Gauges are a manager's present state.
type Gauges struct {
	Active, InDoubt, Heuristic int
	OldestInDoubt              time.Duration
}

// Observe has read called at each collection, until stop is called.
func (r *Recorder) Observe(read func() Gauges) (stop func() error, err error) {
	count := func(name, description string) metric.Int64ObservableUpDownCounter {
		counter, failure := r.meter.Int64ObservableUpDownCounter(name, metric.WithUnit("{transaction}"), metric.WithDescription(description))
		err = errors.Join(err, failure)
		return counter
	}
	active := count("xacache.transaction.active", "Transactions that have begun and not ended.")
	inDoubt := count("xacache.transaction.in_doubt", "Transactions that recovery has yet to finish.")
	heuristic := count("xacache.transaction.heuristic", "Heuristic outcomes that have not been forgotten.")
	age, failure := r.meter.Float64ObservableGauge("xacache.transaction.in_doubt.max_age", metric.WithUnit("s"),
		metric.WithDescription("Age of the oldest transaction that recovery has yet to finish."))
	if err = errors.Join(err, failure); err != nil {
		return nil, err
	}
	registration, err := r.meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		gauges := read()
		o.ObserveInt64(active, int64(gauges.Active))
		o.ObserveInt64(inDoubt, int64(gauges.InDoubt))
		o.ObserveInt64(heuristic, int64(gauges.Heuristic))
		o.ObserveFloat64(age, gauges.OldestInDoubt.Seconds())
		return nil
	}, active, inDoubt, heuristic, age)
	if err != nil {
		return nil, err
	}
	return registration.Unregister, nil
}

// Synced records a forced write to the log.
func (r *Recorder) Synced(took time.Duration) {
	r.syncTime.Record(context.Background(), took.Seconds())
}

// Board returns the record that the admin page shows. It is kept from the first call on.
func (r *Recorder) Board() *Board {
	if r.board.Load() == nil {
		r.board.CompareAndSwap(nil, newBoard())
	}
	return r.board.Load()
}

// Listening reports whether a transaction that begins now should have a Trace.
func (r *Recorder) Listening() bool {
	ctx := context.Background()
	return r.tracer.enabled() || r.board.Load() != nil ||
		r.transactions.Enabled(ctx) || r.commitTime.Enabled(ctx) || r.conflicts.Enabled(ctx)
}

// Recovering starts the span of one of recovery's tries at a transaction. It has a trace of its own, and
// links to the transaction's if that is known.
func (r *Recorder) Recovering(ctx context.Context, id string, origin Origin) (context.Context, Span) {
	if !r.tracer.enabled() {
		return ctx, Span{}
	}
	options := []trace.SpanStartOption{trace.WithNewRoot(), trace.WithAttributes(TransactionKey.String(id))}
	if link := origin.spanContext(); link.IsValid() {
		options = append(options, trace.WithLinks(trace.Link{SpanContext: link}))
	}
	ctx, span := r.tracer.tracer.Start(ctx, "recover transaction", options...)
	return ctx, Span{span}
}

// Origin is the stored form of a transaction's span: trace id, span id and flags. It may be empty.
type Origin []byte

func originOf(span trace.SpanContext) Origin {
	if !span.IsValid() {
		return nil
	}
	traceID, spanID := span.TraceID(), span.SpanID()
	return append(append(traceID[:], spanID[:]...), byte(span.TraceFlags()))
}

func (o Origin) spanContext() trace.SpanContext {
	const traceEnd, spanEnd = len(trace.TraceID{}), len(trace.TraceID{}) + len(trace.SpanID{})
	if len(o) != spanEnd+1 {
		return trace.SpanContext{}
	}
	return trace.NewSpanContext(trace.SpanContextConfig{
		TraceID: trace.TraceID(o[:traceEnd]), SpanID: trace.SpanID(o[traceEnd:spanEnd]), TraceFlags: trace.TraceFlags(o[spanEnd]),
	})
}
