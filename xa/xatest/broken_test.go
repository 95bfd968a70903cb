package xatest_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/xatest"
)

// flawed is an Outbox with one thing wrong.
type flawed interface {
	xa.Resource
	Add(ctx context.Context, line string) error
	Lines() ([]string, error)
}

type renamed struct {
	*Outbox
	name string
}

func (r renamed) Name() string { return r.name }

type commitsAtPrepare struct{ *Outbox }

func (r commitsAtPrepare) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	vote, err := r.Outbox.Prepare(ctx, xid)
	return vote, cmp.Or(err, os.Link(r.path(xid, ".prepared"), r.path(xid, ".committed")))
}

type losesCommits struct{ *Outbox }

func (r losesCommits) Commit(ctx context.Context, xid xa.Xid, _ bool) error {
	return r.Rollback(ctx, xid)
}

type votesReadOnly struct{ *Outbox }

func (r votesReadOnly) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	return xa.VoteReadOnly, r.Commit(ctx, xid, true)
}

type ignoresFail struct{ *Outbox }

func (r ignoresFail) End(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	if flags == xa.Fail {
		flags = xa.Success
	}
	return r.Outbox.End(ctx, xid, flags)
}

type restartsOnResume struct{ *Outbox }

func (r restartsOnResume) Start(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	if flags == xa.Resume {
		_, flags = r.Rollback(ctx, xid), xa.NoFlags
	}
	return r.Outbox.Start(ctx, xid, flags)
}

type commitsUnprepared struct{ *Outbox }

func (r commitsUnprepared) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	if !onePhase {
		_, _ = r.Prepare(ctx, xid)
	}
	return r.Outbox.Commit(ctx, xid, onePhase)
}

// answersUnknown has its own answer to the Commit of a branch that it does not have.
type answersUnknown struct {
	*Outbox
	answer func() error
}

func (r answersUnknown) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	if err := r.Outbox.Commit(ctx, xid, onePhase); xa.CodeOf(err) != xa.UnknownXid {
		return err
	}
	return r.answer()
}

type listsEverything struct{ *Outbox }

func (r listsEverything) Recover(context.Context) ([]xa.Xid, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.branches)), nil
}

type autoCommits struct{ *Outbox }

func (r autoCommits) Add(ctx context.Context, line string) error {
	if xa.FromContext(ctx).Err() != nil {
		return os.WriteFile(filepath.Join(r.dir, line+".committed"), []byte(line), 0o600)
	}
	return r.Outbox.Add(ctx, line)
}

// sharesABuffer is right only while there is one branch at a time.
type sharesABuffer struct{ *Outbox }

func (r sharesABuffer) Add(ctx context.Context, line string) error {
	r.mu.Lock()
	for xid, b := range r.branches {
		if xid.GlobalID() != xa.FromContext(ctx).ID() {
			b.lines = append(b.lines, line)
		}
	}
	r.mu.Unlock()
	return r.Outbox.Add(ctx, line)
}

type fakesSavepoints struct{ *Outbox }

func (fakesSavepoints) Savepoint(context.Context, xa.Xid, int) error           { return nil }
func (fakesSavepoints) RollbackToSavepoint(context.Context, xa.Xid, int) error { return nil }
func (fakesSavepoints) ReleaseSavepoint(context.Context, xa.Xid, int) error    { return nil }

func TestBrokenResourcesFail(t *testing.T) {
	answering := func(answer func() error) func(*Outbox) flawed {
		return func(o *Outbox) flawed { return answersUnknown{o, answer} }
	}
	for complaint, spoil := range map[string]func(*Outbox) flawed{
		"Name: the name was":                             func(o *Outbox) flawed { return renamed{o, rand.Text()} },
		"Rollback: work has taken effect after Rollback": func(o *Outbox) flawed { return commitsAtPrepare{o} },
		"TwoPhase: work is missing after Commit":         func(o *Outbox) flawed { return losesCommits{o} },
		"TwoPhase: Prepare of a branch that did work":    func(o *Outbox) flawed { return votesReadOnly{o} },
		"after End with Fail returned <nil>":             func(o *Outbox) flawed { return ignoresFail{o} },
		"SuspendAndJoin: work is missing":                func(o *Outbox) flawed { return restartsOnResume{o} },
		"SuspendAndJoin: work has taken effect":          func(o *Outbox) flawed { return sharesABuffer{o} },
		"OutOfTurn: Commit before Prepare":               func(o *Outbox) flawed { return commitsUnprepared{o} },
		"Recover: Recover lists a branch that is active": func(o *Outbox) flawed { return listsEverything{o} },
		"LateWork: Write succeeded":                      func(o *Outbox) flawed { return autoCommits{o} },
		"Savepoints: work has taken effect":              func(o *Outbox) flawed { return fakesSavepoints{o} },
		"Reopen: Recover does not list":                  func(o *Outbox) flawed { clear(o.branches); return o },
		"UnknownXid: Commit of an unknown branch":        answering(func() error { return nil }),
		"Repeats: a second Commit returned gone":         answering(func() error { return errors.New("gone") }),
		"ConcurrentCommits: panic: no such branch":       answering(func() error { panic("no such branch") }),
	} {
		t.Run(complaint, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			assert.ErrorContains(t, xatest.Check(t.Context(), xatest.Config[flawed]{
				Open: func(context.Context) (flawed, error) {
					o, err := OpenOutbox(dir)
					return spoil(o), err
				},
				Write: func(ctx context.Context, r flawed, key string) error { return r.Add(ctx, key) },
				Written: func(_ context.Context, r flawed, key string) (bool, error) {
					lines, err := r.Lines()
					return slices.Contains(lines, key), err
				},
			}), complaint)
		})
	}
}

func TestFaultsOfTheSetUpAreReported(t *testing.T) {
	assert.ErrorContains(t, xatest.Check(t.Context(), xatest.Config[*Outbox]{}), "Config needs")
	assert.ErrorIs(t, xatest.Check(t.Context(), outboxConfig(filepath.Join(t.TempDir(), "missing"))), os.ErrNotExist)

	config := outboxConfig(t.TempDir())
	config.Close = func(*Outbox) error { return os.ErrClosed }
	assert.ErrorContains(t, xatest.Check(t.Context(), config), "Savepoints: Close: ")
}
