// Package telemetry records what transactions do, for OpenTelemetry and for the admin page.
//
// While nobody listens, a transaction has a nil *Trace, whose methods do nothing. No key, value or error
// message is recorded for OpenTelemetry, since a message may quote either. Attributes of metrics hold
// only fixed words and the names of resources and caches.
package telemetry

import (
	"context"
	"errors"
	"reflect"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/xacache/xacache/xa"
)

const scope = "github.com/xacache/xacache"

// The attributes.
const (
	TransactionKey = attribute.Key("xacache.transaction.id") // of spans only
	OutcomeKey     = attribute.Key("xacache.transaction.outcome")
	ProtocolKey    = attribute.Key("xacache.transaction.protocol")
	ResourceKey    = attribute.Key("xacache.resource.name")
	CacheKey       = attribute.Key("xacache.cache.name")
	errorTypeKey   = attribute.Key("error.type")
)

// seconds are the bounds of a histogram of durations, from a memory commit to a timeout.
var seconds = metric.WithExplicitBucketBoundaries(
	0.00001, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)

// Tracer starts spans, and knows when that would be in vain.
type Tracer struct {
	tracer trace.Tracer
	// unset is the global provider's placeholder, if that is where the tracer came from.
	unset trace.TracerProvider
}

// NewTracer uses provider, or with nil the global one, which may be set later.
func NewTracer(provider trace.TracerProvider) Tracer {
	var t Tracer
	if provider == nil {
		provider = otel.GetTracerProvider()
		if kind := reflect.TypeOf(provider); kind.Kind() == reflect.Pointer && kind.Elem().PkgPath() == "go.opentelemetry.io/otel/internal/global" {
			t.unset = provider
		}
	}
	t.tracer = provider.Tracer(scope)
	return t
}

func (t Tracer) enabled() bool { return t.unset == nil || otel.GetTracerProvider() != t.unset }

// Span is a span that may be absent.
type Span struct{ span trace.Span }

// Start starts a child of the span in ctx.
func (t Tracer) Start(ctx context.Context, name string, attributes ...attribute.KeyValue) (context.Context, Span) {
	if !t.enabled() {
		return ctx, Span{}
	}
	ctx, span := t.tracer.Start(ctx, name, trace.WithAttributes(append([]attribute.KeyValue(nil), attributes...)...))
	return ctx, Span{span}
}

// End ends the span, as a failure unless err is nil.
func (s Span) End(err error) {
	if s.span == nil {
		return
	}
	if err != nil {
		s.span.SetAttributes(errorTypeKey.String(errorType(err)))
		s.span.SetStatus(codes.Error, "")
	}
	s.span.End()
}

var errorTypes = []struct {
	err  error
	name string
}{
	{xa.ErrHeuristic, "heuristic"},
	{xa.ErrOutcomeUnknown, "outcome_unknown"},
	{xa.ErrConflict, "conflict"},
	{xa.ErrTimeout, "timeout"},
	{xa.ErrInDoubt, "in_doubt"},
	{context.DeadlineExceeded, "timeout"},
	{context.Canceled, "cancelled"},
}

// errorType returns one of a few words for err.
func errorType(err error) string {
	for _, known := range errorTypes {
		if errors.Is(err, known.err) {
			return known.name
		}
	}
	return "_OTHER"
}

// meterOf returns our meter of provider, or with nil of the global one.
func meterOf(provider metric.MeterProvider) metric.Meter {
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	return provider.Meter(scope)
}
