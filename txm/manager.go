package txm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/misuse"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/recovery"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

const (
	defaultTimeout           = time.Minute
	defaultCompletionTimeout = 10 * time.Second
	// closeGrace is how long Close waits for commits in any case, even if a database is silent.
	closeGrace = 2 * time.Second
)

// ErrClosed is matched by the error of a transaction that begins after [Manager.Close], or that Close
// rolled back.
var ErrClosed = errors.New("txm: the transaction manager is closed")

// Config configures a manager. The zero value works.
type Config struct {
	// Log keeps the decisions. Without one the manager runs the transactions that need no local record,
	// such as volatile caches with one PostgreSQL, and refuses the others. If one of the Resources has
	// joined a cluster, it runs those too, and keeps their decisions in that database.
	Log *wal.Log

	// Resources are those that recovery looks after, and must have different names. A durable resource
	// that is not listed cannot be enlisted. List volatile cache managers too, so that after a crash they
	// keep no row that is about to change.
	Resources []xa.Resource

	// Timeout is that of a transaction which sets none. The default is one minute.
	Timeout time.Duration

	// ResourceTimeouts limit how long a transaction may go on once it has enlisted the named resource.
	ResourceTimeouts map[string]time.Duration

	// CompletionTimeout bounds the wait for the deciding commit, then the wait for the other branches to
	// follow, and each call that recovery makes. What is not done by then passes to recovery. The default
	// is ten seconds.
	CompletionTimeout time.Duration

	// Logger hears what recovery does, and of callbacks that panic. The default is slog.Default.
	Logger *slog.Logger

	// RefuseMisuse dooms a transaction, where the manager would otherwise warn once, if a rollback to a savepoint
	// undoes the write of a goroutine that may not have been working under it. See [Transaction.Savepoint].
	RefuseMisuse bool

	// TracerProvider and MeterProvider get the spans and metrics. The defaults are OpenTelemetry's global
	// ones, which may be set later.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider
}

// Manager is a transaction manager. It is safe for concurrent use.
type Manager struct {
	node             *settle.Node
	resources        []*settle.Resource // the node's, which are few
	recoverer        *recovery.Recoverer
	timeout          time.Duration
	resourceTimeouts map[string]time.Duration
	live             registry
	misuse           *misuse.Policy
	close            func() error
}

// Open returns a manager, after a first attempt to finish whatever an earlier run left. It succeeds while
// a resource is down: recovery goes on in the background, and only what depends on it waits. The context
// bounds Open alone.
func Open(ctx context.Context, config Config) (*Manager, error) {
	m, err := open(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("txm: %w", err)
	}
	return m, nil
}

func open(ctx context.Context, config Config) (*Manager, error) {
	resources, err := config.resources()
	if err != nil {
		return nil, err
	}
	recorder, err := telemetry.NewRecorder(config.TracerProvider, config.MeterProvider)
	if err != nil {
		return nil, err
	}
	m := &Manager{timeout: cmp.Or(config.Timeout, defaultTimeout), resourceTimeouts: maps.Clone(config.ResourceTimeouts)}
	m.misuse = misuse.NewPolicy("transaction manager", config.RefuseMisuse, config.Logger)
	m.live.init(m)
	m.node = &settle.Node{
		Manager:   &m.live,
		Store:     (*logstore.Store)(config.Log),
		Resources: resources,
		Timeout:   cmp.Or(config.CompletionTimeout, defaultCompletionTimeout),
		Logger:    cmp.Or(config.Logger, slog.Default()),
		Hook:      step.HookFrom(ctx),
		Telemetry: recorder,
	}
	m.resources = m.node.Sorted()
	if config.Log == nil {
		m.node.Run = anonymousRun(resources)
	} else if m.node.Run, m.node.Clean, err = m.node.Store.BeginRun(); err != nil {
		return nil, err
	}
	if err = m.node.JoinCluster(ctx); err == nil {
		err = m.node.Load()
	}
	if err != nil {
		return nil, errors.Join(err, m.node.Close(false))
	}
	recoverer, stopRecovery, err := ops.StartRecovery(xa.NewContext(ctx, nil), m.node)
	if err != nil {
		return nil, err
	}
	m.recoverer = recoverer.(*recovery.Recoverer)
	stopObserving, err := m.observe()
	if err != nil {
		return nil, errors.Join(err, stopRecovery())
	}
	m.close = sync.OnceValue(func() error {
		defer m.node.StopWaitingIfSilent(closeGrace, m.live.interruptAll)()
		m.live.drain()
		return errors.Join(stopObserving(), stopRecovery())
	})
	return m, nil
}

func (c Config) resources() (map[string]*settle.Resource, error) {
	if c.Timeout < 0 || c.CompletionTimeout < 0 {
		return nil, errors.New("a timeout is negative; leave it zero for the default")
	}
	resources := map[string]*settle.Resource{}
	for _, r := range c.Resources {
		resource, err := settle.Describe(r)
		if err != nil {
			return nil, err
		}
		if resources[resource.Name] != nil {
			return nil, nameClash(resource.Name)
		}
		resources[resource.Name] = resource
	}
	for name, timeout := range c.ResourceTimeouts {
		if resources[name] == nil || timeout <= 0 {
			return nil, fmt.Errorf("ResourceTimeouts has %v for %q; give a positive timeout, and a name from Resources", timeout, name)
		}
	}
	return resources, nil
}

func nameClash(name string) error {
	return fmt.Errorf("two resources are named %q; give each a Name of its own", name)
}

// anonymousRun stands in for the identity that a log would give. The next process with the same resources
// gets the same node, and so can find this one's sessions.
func anonymousRun(resources map[string]*settle.Resource) txid.Run {
	hash := fnv.New64a()
	for _, name := range slices.Sorted(maps.Keys(resources)) {
		fmt.Fprintf(hash, "%q", name)
	}
	return txid.Run{Node: txid.Node(hash.Sum64()), Number: rand.Uint64(), Anonymous: true}
}

// Recovery returns the manager's recovery, which reports what is unfinished.
func (m *Manager) Recovery() *recovery.Recoverer { return m.recoverer }

// Close lets the commits in flight finish, rolls back the other transactions, and stops recovery. What
// that leaves unfinished is settled by the next Open on the same log. Close the resources afterwards, and
// the log last. Close may be called more than once, but not from a transaction's callback.
//
// If one of the SQL databases has stopped answering, Close waits for a few seconds only. A commit that is
// still in flight then returns what is known of its outcome, which may be [xa.ErrOutcomeUnknown].
func (m *Manager) Close() error {
	if err := m.close(); err != nil {
		return fmt.Errorf("txm: %w", err)
	}
	return nil
}
