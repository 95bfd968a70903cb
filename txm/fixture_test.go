package txm_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	errBoom  = errors.New("boom")
	errOther = errors.New("other")
)

func coded(code xa.Code) error { return &xa.Error{Code: code, Err: errBoom} }

// world is a manager, and a record of the calls that it makes to scripted resources.
type world struct {
	*txm.Manager
	t      *testing.T
	config txm.Config

	mu      sync.Mutex
	calls   []string
	scripts map[string]func(context.Context) error
	logged  bytes.Buffer
}

func newWorld(t *testing.T) *world {
	return &world{t: t, scripts: map[string]func(context.Context) error{}}
}

// start opens a manager with no log, which can run in a synctest bubble, and returns two volatile resources.
func start(t *testing.T) (w *world, a, b *resource) {
	w = newWorld(t)
	w.open(txm.Config{})
	return w, w.volatile("a"), w.volatile("b")
}

// startDurable opens a manager with a log and two durable resources.
func startDurable(t *testing.T, config txm.Config) (w *world, a, b *resource) {
	w = newWorld(t)
	a, b = w.durable("a"), w.durable("b")
	config.Log, config.Resources = openLog(t), []xa.Resource{a, b}
	w.open(config)
	return w, a, b
}

func openLog(t *testing.T) *wal.Log {
	log, err := wal.Open(t.TempDir(), wal.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, log.Close()) })
	return log
}

// open opens a manager whose steps can be scripted by their names, and are not recorded.
func (w *world) open(config txm.Config) {
	w.t.Helper()
	w.config = config
	config.Logger = slog.New(slog.NewTextHandler(w, nil))
	ctx := step.WithHook(w.t.Context(), func(s step.Step, _ string) { _ = w.play(context.Background(), string(s)) })
	m, err := txm.Open(ctx, config)
	require.NoError(w.t, err)
	w.Manager = m
	w.t.Cleanup(func() { assert.NoError(w.t, m.Close()) })
}

func (w *world) restart() {
	w.t.Helper()
	require.NoError(w.t, w.Close())
	w.open(w.config)
}

func (w *world) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.logged.Write(line)
}

func (w *world) log() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.logged.String()
}

// on scripts a call such as "a.prepare", or with nil restores its default.
func (w *world) on(call string, script func(context.Context) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.scripts[call] = script
}

func (w *world) fail(call string, err error) { w.on(call, func(context.Context) error { return err }) }

func (w *world) at(s step.Step, action func()) {
	w.on(string(s), func(context.Context) error { action(); return nil })
}

// hold makes a call wait for release, whatever its context says. The channel is closed when it arrives.
func (w *world) hold(call string) (arrived <-chan struct{}, release func()) {
	here, released := make(chan struct{}), make(chan struct{})
	w.on(call, func(context.Context) error {
		w.on(call, nil)
		close(here)
		<-released
		return nil
	})
	return here, func() { close(released) }
}

func (w *world) play(ctx context.Context, call string) error {
	w.mu.Lock()
	script := w.scripts[call]
	w.mu.Unlock()
	if script == nil {
		return nil
	}
	return script(ctx)
}

func (w *world) record(call string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.calls = append(w.calls, call)
}

// take returns the calls since the last take.
func (w *world) take() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	calls := w.calls
	w.calls = nil
	return calls
}

// expect checks the calls since the last take, which are given with spaces between them.
func (w *world) expect(calls string) {
	w.t.Helper()
	assert.Equal(w.t, strings.Join(strings.Fields(calls), " "), strings.Join(w.take(), " "))
}

// begin starts a transaction, enlists the resources, and forgets the calls so far.
func (w *world) begin(resources ...xa.Resource) context.Context {
	w.t.Helper()
	return w.beginWith(w.t.Context(), txm.Options{}, resources...)
}

func (w *world) beginWith(ctx context.Context, options txm.Options, resources ...xa.Resource) context.Context {
	w.t.Helper()
	ctx, err := w.BeginWith(ctx, options)
	require.NoError(w.t, err)
	require.NoError(w.t, use(ctx, resources...))
	w.take()
	return ctx
}

// watch records the completion of the transaction in ctx as "name:outcome".
func (w *world) watch(ctx context.Context, name string) {
	w.t.Helper()
	require.NoError(w.t, txm.FromContext(ctx).Register(txm.Synchronization{After: func(_ context.Context, outcome txm.Status) {
		w.record(name + ":" + strings.ReplaceAll(outcome.String(), " ", "-"))
	}}))
}

func use(ctx context.Context, resources ...xa.Resource) error {
	for _, r := range resources {
		if _, err := xa.Enlist(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

// using returns a function for Run that enlists the resources and returns result.
func using(result error, resources ...xa.Resource) func(context.Context) error {
	return func(ctx context.Context) error {
		if err := use(ctx, resources...); err != nil {
			return err
		}
		return result
	}
}

func async(fn func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- fn() }()
	return result
}

// assertOutcome checks that err matches the wanted outcome and neither of the others.
func assertOutcome(t *testing.T, wanted, err error) {
	t.Helper()
	for _, outcome := range []error{xa.ErrRolledBack, xa.ErrHeuristic, xa.ErrOutcomeUnknown} {
		assert.Equal(t, errors.Is(wanted, outcome), errors.Is(err, outcome), "does %q match %q?", err, outcome)
	}
}

// resource does what its world's scripts say, and otherwise succeeds.
type resource struct {
	w        *world
	name     string
	volatile bool
	vote     xa.Vote

	mu     sync.Mutex
	listed map[xa.Xid]bool
}

func (w *world) durable(name string) *resource {
	return &resource{w: w, name: name, listed: map[xa.Xid]bool{}}
}

func (w *world) volatile(name string) *resource {
	r := w.durable(name)
	r.volatile = true
	return r
}

var flagNames = map[xa.Flags]string{
	xa.Join: "(join)", xa.Resume: "(resume)", xa.Suspend: "(suspend)", xa.Fail: "(fail)",
}

func (r *resource) call(ctx context.Context, method string) error {
	r.w.record(r.name + "." + method)
	return r.w.play(ctx, r.name+"."+method)
}

// change makes a call, and if it succeeds sets whether Recover lists the branch.
func (r *resource) change(ctx context.Context, method string, xid xa.Xid, listed bool) error {
	if err := r.call(ctx, method); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.listed, xid); listed {
		r.listed[xid] = true
	}
	return nil
}

func (r *resource) Name() string   { return r.name }
func (r *resource) Volatile() bool { return r.volatile }

func (r *resource) Start(ctx context.Context, _ xa.Xid, flags xa.Flags) error {
	return r.call(ctx, "start"+flagNames[flags])
}

func (r *resource) End(ctx context.Context, _ xa.Xid, flags xa.Flags) error {
	return r.call(ctx, "end"+flagNames[flags])
}

func (r *resource) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	return r.vote, r.change(ctx, "prepare", xid, r.vote == xa.VoteCommit)
}

func (r *resource) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	if onePhase {
		return r.call(ctx, "commit1")
	}
	return r.change(ctx, "commit", xid, false)
}

func (r *resource) Rollback(ctx context.Context, xid xa.Xid) error {
	return r.change(ctx, "rollback", xid, false)
}

func (r *resource) Forget(ctx context.Context, xid xa.Xid) error {
	return r.change(ctx, "forget", xid, false)
}

func (r *resource) Recover(context.Context) ([]xa.Xid, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.listed)), nil
}

// saver is a resource with savepoints.
type saver struct{ *resource }

func (s saver) Savepoint(ctx context.Context, _ xa.Xid, depth int) error {
	return s.call(ctx, fmt.Sprint("save", depth))
}

func (s saver) RollbackToSavepoint(ctx context.Context, _ xa.Xid, depth int) error {
	return s.call(ctx, fmt.Sprint("undo", depth))
}

func (s saver) ReleaseSavepoint(ctx context.Context, _ xa.Xid, depth int) error {
	return s.call(ctx, fmt.Sprint("release", depth))
}
