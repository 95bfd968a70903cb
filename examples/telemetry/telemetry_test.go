// Package telemetry_test shows what reaches OpenTelemetry's SDK. It is here so that the library's own module
// needs only the API.
package telemetry_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const secret = "card-4111"

func TestMain(m *testing.M) { pgtest.Main(m) }

// sqlSpans stands for any pgx instrumentation.
type sqlSpans struct{ trace.Tracer }

func (s sqlSpans) TraceQueryStart(ctx context.Context, _ *pgx.Conn, query pgx.TraceQueryStartData) context.Context {
	if query.SQL == updateSQL {
		_, span := s.Start(ctx, "update")
		span.End()
	}
	return ctx
}

func (sqlSpans) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

const updateSQL = `update counter set n = n + $1`

type service struct {
	*testing.T
	dir, dsn string
	protocol postgres.Protocol
	proxy    *cutproxy.Proxy
	spans    *tracetest.SpanRecorder
	tracers  *sdktrace.TracerProvider
	reader   *sdkmetric.ManualReader
	meters   *sdkmetric.MeterProvider
	logged   bytes.Buffer // read only after close

	tm    *txm.Manager
	db    *postgres.DB
	cards *cache.Cache[string, string]
	close func()
}

func newService(t *testing.T, protocol postgres.Protocol) *service {
	s := &service{T: t, dir: t.TempDir(), protocol: protocol, spans: tracetest.NewSpanRecorder(), reader: sdkmetric.NewManualReader()}
	s.proxy, s.dsn = pgtest.Proxy(t, pgtest.Database(t))
	s.tracers = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(s.spans))
	s.meters = sdkmetric.NewMeterProvider(sdkmetric.WithReader(s.reader))
	s.open()
	t.Cleanup(func() { s.close() })
	_, err := s.db.Exec(t.Context(), `create table counter as select 0 as n`)
	require.NoError(t, err)
	return s
}

func (s *service) open() {
	ctx, logger := s.Context(), slog.New(slog.NewTextHandler(&s.logged, &slog.HandlerOptions{Level: slog.LevelDebug}))
	config, err := pgxpool.ParseConfig(s.dsn)
	require.NoError(s, err)
	config.ConnConfig.Tracer = sqlSpans{s.tracers.Tracer("sql")}
	pool, err := pgxpool.NewWithConfig(ctx, config)
	require.NoError(s, err)
	log, err := wal.Open(s.dir, wal.Options{Logger: logger})
	require.NoError(s, err)
	s.db, err = postgres.New(ctx, pool, postgres.Config{Name: "db", Protocol: s.protocol})
	require.NoError(s, err)
	caches, err := cache.NewManager(cache.ManagerConfig{Log: log, Logger: logger, TracerProvider: s.tracers, MeterProvider: s.meters})
	require.NoError(s, err)
	s.cards, err = cache.Create(caches, "cards", cache.Config[string, string]{
		Durable: true, AutoCommit: true, MaxEntries: 1,
		Loader: func(_ context.Context, key string) (string, error) { return "", errors.New("no such card: " + key) },
	})
	require.NoError(s, err)
	s.tm, err = txm.Open(ctx, txm.Config{
		Log: log, Resources: []xa.Resource{s.db, caches}, CompletionTimeout: 3 * time.Second,
		Logger: logger, TracerProvider: s.tracers, MeterProvider: s.meters,
	})
	require.NoError(s, err)
	s.close = func() {
		assert.NoError(s, errors.Join(s.tm.Close(), caches.Close(), s.db.Close(), log.Close()))
		pool.Close()
	}
}

func (s *service) write(ctx context.Context) error {
	if _, err := s.db.Exec(ctx, updateSQL, 1); err != nil {
		return err
	}
	return s.cards.Put(ctx, secret, secret)
}

func (s *service) span(name string) sdktrace.ReadOnlySpan {
	ended := s.spans.Ended()
	at := slices.IndexFunc(ended, func(span sdktrace.ReadOnlySpan) bool { return span.Name() == name })
	require.GreaterOrEqual(s, at, 0, "no span %q", name)
	return ended[at]
}

func (s *service) children(parent sdktrace.ReadOnlySpan) (names []string) {
	for _, span := range s.spans.Ended() {
		if span.Parent().SpanID() == parent.SpanContext().SpanID() {
			names = append(names, span.Name())
		}
	}
	return names
}

// metrics returns each point by its name, unit and attributes. A histogram gives its count.
func (s *service) metrics() map[string]float64 {
	var collected metricdata.ResourceMetrics
	require.NoError(s, s.reader.Collect(s.Context(), &collected))
	points := map[string]float64{}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		add := func(labels attribute.Set, value float64) {
			name := m.Name + " " + m.Unit
			for _, label := range labels.ToSlice() {
				name += " " + label.Value.AsString()
			}
			points[name] = value
		}
		switch data := m.Data.(type) {
		case metricdata.Sum[int64]:
			for _, point := range data.DataPoints {
				add(point.Attributes, float64(point.Value))
			}
		case metricdata.Gauge[float64]:
			add(data.DataPoints[0].Attributes, data.DataPoints[0].Value)
		case metricdata.Histogram[float64]:
			for _, point := range data.DataPoints {
				add(point.Attributes, float64(point.Count))
			}
		}
	}
	return points
}

func TestSpans(t *testing.T) {
	for name, c := range map[string]struct {
		protocol postgres.Protocol
		children []string
	}{
		"last_resource": {postgres.Auto, []string{"update", "load cards", "prepare cache", "commit db", "commit cache"}},
		"two_phase":     {postgres.TwoPhase, []string{"update", "load cards", "prepare cache", "prepare db", "sync log", "commit db", "commit cache"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t, c.protocol)
			ctx, request := s.tracers.Tracer("test").Start(t.Context(), "request")
			require.NoError(t, s.tm.Run(ctx, func(ctx context.Context) error {
				err := s.write(ctx)
				_, _, loadErr := s.cards.Get(ctx, secret+"-other")
				assert.Error(t, loadErr)
				return err
			}))
			request.End()

			transaction := s.span("transaction")
			assert.Equal(t, []string{"transaction"}, s.children(s.span("request")))
			assert.Equal(t, c.children, s.children(transaction))
			assert.Subset(t, transaction.Attributes(), []attribute.KeyValue{
				attribute.String("xacache.transaction.protocol", name), attribute.String("xacache.transaction.outcome", "committed"),
			})
			assert.Equal(t, codes.Error, s.span("load cards").Status().Code)
			for _, span := range s.spans.Ended() {
				assert.NotContains(t, fmt.Sprint(span.Name(), span.Attributes(), span.Events(), span.Status()), secret)
			}
			s.close()
			assert.Empty(t, s.logged.String(), "a healthy run is silent")
		})
	}
}

func TestMetrics(t *testing.T) {
	s, ctx := newService(t, postgres.Auto), t.Context()
	require.NoError(t, s.tm.Run(ctx, s.write))
	require.ErrorIs(t, s.tm.Run(ctx, func(inside context.Context) error {
		_, err := s.cards.Replace(inside, secret, "loses")
		return errors.Join(err, s.cards.Put(ctx, secret, "wins"))
	}), xa.ErrConflict)
	require.NoError(t, s.cards.Put(ctx, "another", "evicts"))
	_, _, err := s.cards.Get(ctx, "absent")
	require.Error(t, err)
	_, err = s.tm.Begin(ctx)
	require.NoError(t, err)
	stats := s.cards.Stats()
	s.cards.ResetStats()

	points := s.metrics()
	assert.Positive(t, points["xacache.log.sync.duration s"])
	delete(points, "xacache.log.sync.duration s")
	assert.Equal(t, map[string]float64{
		"xacache.transactions {transaction} committed last_resource":    1,
		"xacache.transactions {transaction} rolled_back none":           1,
		"xacache.transaction.commit.duration s committed last_resource": 1,
		"xacache.transaction.commit.duration s rolled_back none":        1,
		"xacache.transaction.conflicts {transaction}":                   1,
		"xacache.transaction.active {transaction}":                      1,
		"xacache.transaction.in_doubt {transaction}":                    0,
		"xacache.transaction.in_doubt.max_age s":                        0,
		"xacache.transaction.heuristic {transaction}":                   0,
		"xacache.cache.hits {read} cards cache":                         float64(stats.Hits),
		"xacache.cache.misses {read} cards cache":                       1,
		"xacache.cache.evictions {entry} cards cache":                   1,
		"xacache.cache.conflicts {conflict} cards cache":                1,
		"xacache.cache.guard_waits {wait} cards cache":                  0,
		"xacache.cache.size {entry} cards cache":                        1,
	}, points)
	assert.NotContains(t, fmt.Sprint(slices.Collect(maps.Keys(points))), secret)
}

func TestRecoveryLinksToTheOriginalTraceAcrossARestart(t *testing.T) {
	s := newService(t, postgres.TwoPhase)
	s.proxy.Arm(cutproxy.Rule{Action: cutproxy.CutBefore, Match: cutproxy.Contains("commit prepared"), OnFire: s.proxy.Refuse})
	require.NoError(t, s.tm.Run(t.Context(), s.write))
	points := s.metrics()
	assert.Equal(t, 1.0, points["xacache.transaction.in_doubt {transaction}"])
	assert.Positive(t, points["xacache.transaction.in_doubt.max_age s"])
	assert.ErrorIs(t, s.tm.Recovery().Report().Err(), xa.ErrInDoubt)
	original := s.span("transaction").SpanContext()
	s.close()

	s.spans.Reset()
	s.proxy.Accept()
	s.open()
	require.NoError(t, s.tm.Recovery().Wait(t.Context()))
	recovered := s.span("recover transaction")
	require.Len(t, recovered.Links(), 1)
	assert.Equal(t, original.SpanID(), recovered.Links()[0].SpanContext.SpanID())
	assert.Equal(t, original.TraceID(), recovered.Links()[0].SpanContext.TraceID())
	assert.Zero(t, s.metrics()["xacache.transaction.in_doubt {transaction}"])
	s.close()
	assert.Equal(t, 1, bytes.Count(s.logged.Bytes(), []byte("recovery committed a transaction")))
}

func TestAGlobalProviderMayBeSetLater(t *testing.T) {
	tm, err := txm.Open(t.Context(), txm.Config{})
	require.NoError(t, err)
	defer tm.Close()
	spans := tracetest.NewSpanRecorder()
	otel.SetTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)))
	require.NoError(t, tm.Run(t.Context(), func(context.Context) error { return nil }))
	assert.Len(t, spans.Ended(), 1)
}
