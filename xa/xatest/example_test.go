package xatest_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/xatest"
)

// Outbox keeps lines of text. A branch is a file, whose suffix says how far it has come.
type Outbox struct {
	dir      string
	mu       sync.Mutex
	branches map[xa.Xid]*batch
}

type batch struct {
	lines    []string
	ended    xa.Flags // xa.NoFlags while work goes on
	prepared bool
}

// OpenOutbox finds the branches that an earlier process left prepared.
func OpenOutbox(dir string) (*Outbox, error) {
	o := &Outbox{dir: dir, branches: map[xa.Xid]*batch{}}
	files, err := os.ReadDir(dir)
	for _, file := range files {
		name, prepared := strings.CutSuffix(file.Name(), ".prepared")
		if xid, err := xa.ParseXid(name); prepared && err == nil {
			o.branches[xid] = &batch{prepared: true}
		}
	}
	return o, err
}

// Add is what applications call.
func (o *Outbox) Add(ctx context.Context, line string) error {
	xid, err := xa.Enlist(ctx, o)
	if err != nil {
		return err
	}
	return o.with(xid, func(b *batch) error {
		if b.ended != xa.NoFlags {
			return xa.ErrTxDone
		}
		b.lines = append(b.lines, line)
		return nil
	})
}

func (o *Outbox) Name() string { return "outbox" }

func (o *Outbox) Start(_ context.Context, xid xa.Xid, flags xa.Flags) error {
	if flags != xa.NoFlags {
		return o.with(xid, func(b *batch) error {
			if b.prepared || b.ended == xa.Fail || flags == xa.Resume && b.ended != xa.Suspend {
				return &xa.Error{Code: xa.ProtocolError}
			}
			b.ended = xa.NoFlags
			return nil
		})
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.branches[xid] != nil {
		return &xa.Error{Code: xa.DuplicateXid}
	}
	o.branches[xid] = &batch{}
	return nil
}

func (o *Outbox) End(_ context.Context, xid xa.Xid, flags xa.Flags) error {
	return o.with(xid, func(b *batch) error {
		if b.prepared || b.ended == xa.Fail {
			return &xa.Error{Code: xa.ProtocolError}
		}
		b.ended = flags
		return nil
	})
}

func (o *Outbox) Prepare(_ context.Context, xid xa.Xid) (xa.Vote, error) {
	return xa.VoteCommit, o.with(xid, func(b *batch) error {
		err := o.store(xid, b, ".prepared")
		b.prepared = b.prepared || err == nil
		return err
	})
}

func (o *Outbox) Commit(_ context.Context, xid xa.Xid, onePhase bool) error {
	return o.with(xid, func(b *batch) (err error) {
		switch {
		case onePhase == b.prepared:
			return &xa.Error{Code: xa.ProtocolError}
		case onePhase:
			err = o.store(xid, b, ".committed")
		default:
			err = o.sync(os.Rename(o.path(xid, ".prepared"), o.path(xid, ".committed")))
		}
		if err == nil || errors.Is(err, xa.ErrRolledBack) {
			delete(o.branches, xid)
		}
		return err
	})
}

func (o *Outbox) Rollback(_ context.Context, xid xa.Xid) error {
	return o.with(xid, func(*batch) error {
		err := o.sync(os.Remove(o.path(xid, ".prepared")))
		if err == nil {
			delete(o.branches, xid)
		}
		return err
	})
}

func (o *Outbox) Recover(context.Context) (xids []xa.Xid, _ error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for xid, b := range o.branches {
		if b.prepared {
			xids = append(xids, xid)
		}
	}
	return xids, nil
}

// Forget has nothing to do, since an Outbox never ends a branch by itself.
func (o *Outbox) Forget(context.Context, xa.Xid) error { return &xa.Error{Code: xa.UnknownXid} }

func (o *Outbox) with(xid xa.Xid, call func(*batch) error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if b := o.branches[xid]; b != nil {
		return call(b)
	}
	return &xa.Error{Code: xa.UnknownXid}
}

func (o *Outbox) path(xid xa.Xid, suffix string) string {
	return filepath.Join(o.dir, xid.String()+suffix)
}

// store writes the branch's file under another name first, so that a crash cannot leave half of it.
func (o *Outbox) store(xid xa.Xid, b *batch, suffix string) error {
	switch {
	case b.ended == xa.Fail:
		return &xa.Error{Code: xa.RolledBack}
	case b.ended != xa.Success || b.prepared:
		return &xa.Error{Code: xa.ProtocolError}
	}
	draft, err := os.Create(filepath.Join(o.dir, "draft"))
	if err == nil {
		_, err = draft.WriteString(strings.Join(b.lines, "\n"))
		err = errors.Join(err, draft.Sync(), draft.Close())
	}
	if err == nil {
		err = os.Rename(draft.Name(), o.path(xid, suffix))
	}
	if err != nil {
		return &xa.Error{Code: xa.RolledBack, Err: err}
	}
	return o.sync(nil) // a failure here has no code, because the file may have survived
}

// sync makes a change to the directory durable. If its file was missing, an earlier try has made it.
func (o *Outbox) sync(change error) error {
	if change != nil && !errors.Is(change, fs.ErrNotExist) {
		return change
	}
	dir, err := os.Open(o.dir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Lines returns all that has been committed.
func (o *Outbox) Lines() (lines []string, _ error) {
	names, err := fs.Glob(os.DirFS(o.dir), "*.committed")
	for _, name := range names {
		data, err := os.ReadFile(filepath.Join(o.dir, name))
		if err != nil {
			return nil, err
		}
		lines = append(lines, strings.Split(string(data), "\n")...)
	}
	return lines, err
}

func outboxConfig(dir string) xatest.Config[*Outbox] {
	return xatest.Config[*Outbox]{
		Open:  func(context.Context) (*Outbox, error) { return OpenOutbox(dir) },
		Write: func(ctx context.Context, o *Outbox, key string) error { return o.Add(ctx, key) },
		Written: func(_ context.Context, o *Outbox, key string) (bool, error) {
			lines, err := o.Lines()
			return slices.Contains(lines, key), err
		},
	}
}

// A complete durable resource, and its check. In a test, call xatest.Run(t, outboxConfig(t.TempDir())).
func Example() {
	dir, err := os.MkdirTemp("", "outbox")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	fmt.Println(xatest.Check(context.Background(), outboxConfig(dir)))
	// Output: <nil>
}
