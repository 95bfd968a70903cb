package txm

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/xa"
)

// remote is a branch on a resource that is not local. Under the transaction's mutex until the transaction
// stops accepting work, it then belongs to whoever completes the transaction.
type remote struct {
	settle.Branch
	started     bool // its first Start has succeeded
	members     []member
	firstMember [1]member
	// changing is set while a Start or End is running. Whoever waits for that makes changed.
	changing bool
	changed  chan struct{}

	closed  bool  // completion has ended all its members
	refusal error // its no vote
}

// member is a resource value that works on the branch. There is one unless others joined.
type member struct {
	resource xa.Resource
	ended    xa.Flags // how its work last ended, or xa.NoFlags while it goes on
}

// Enlist joins r to the transaction unless it has joined, and returns its branch. After Delist it resumes
// or joins that branch again. Our resources call this by themselves.
//
// It refuses a durable resource that is not in [Config.Resources], since recovery would not know it, and
// a second resource under one name unless the first is an [xa.Joiner] that accepts it.
func (t *Transaction) Enlist(ctx context.Context, r xa.Resource) (xa.Xid, error) {
	if err := t.Err(); err != nil {
		return xa.Xid{}, err
	}
	if xid, ok := t.working(r); ok {
		return xid, nil
	}
	resource, err := t.manager.resolve(r)
	if err != nil {
		return xa.Xid{}, err
	}
	if resource.Local != nil {
		_, err := t.join(resource.Local)
		return t.id().Branch(resource.Name), err
	}
	b, flags, err := t.reserve(ctx, resource, r)
	if err != nil {
		return xa.Xid{}, err
	}
	if flags != alreadyWorking {
		err = t.start(t.bind(ctx), b, r, flags)
	}
	return b.Xid, err
}

// working returns the branch on which r is at work, if there is one.
func (t *Transaction) working(r xa.Resource) (xa.Xid, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.loadStatus().acceptsWork() {
		for _, b := range t.remotes {
			if !b.changing && slices.Contains(b.members, member{resource: r}) {
				t.enlistments.Add(1)
				return b.Xid, true
			}
		}
	}
	return xa.Xid{}, false
}

var _ participant.EnlistCounter = (*resourceView)(nil)

func (v *resourceView) Enlistments() uint64 { return v.enlistments.Load() }

// resolve returns the configured resource that r is or stands for, or r itself if it needs no recovery.
func (m *Manager) resolve(r xa.Resource) (*settle.Resource, error) {
	for _, known := range m.resources {
		if known.XA == r {
			return known, nil
		}
	}
	resource, err := settle.Describe(r)
	if err != nil {
		return nil, fmt.Errorf("txm: %w", err)
	}
	switch known := m.node.Resources[resource.Name]; {
	case known != nil && !sameManager(known.XA, r):
		return nil, fmt.Errorf("txm: %w", nameClash(resource.Name))
	case known != nil:
		return known, nil
	case !resource.Volatile:
		return nil, fmt.Errorf("txm: resource %q is durable, and recovery would not know it after a crash; list it in txm.Config.Resources", resource.Name)
	case resource.Local != nil:
		m.node.Attach(resource.Local)
	}
	return resource, nil
}

func sameManager(first, second xa.Resource) bool {
	joiner, ok := first.(xa.Joiner)
	return first == second || ok && joiner.SameManager(second)
}

// join returns the branch of a local resource, and begins it if need be.
func (t *Transaction) join(local *participant.Local) (participant.Branch, error) {
	t.checkInterrupted()
	t.mu.Lock()
	branch, err := t.localLocked(local)
	t.mu.Unlock()
	if branch != nil || err != nil {
		return branch, err
	}

	if _, err := t.manager.resolve(local.Resource); err != nil {
		return nil, err
	}
	if branch, err = local.Begin((*resourceView)(t), t.began); err != nil {
		return nil, err
	}
	t.mu.Lock()
	existing, err := t.localLocked(local)
	if existing == nil && err == nil {
		t.addLocalLocked(local, branch)
	}
	t.mu.Unlock()
	if existing != nil || err != nil {
		branch.Finish(participant.RolledBack)
		return existing, err
	}
	t.noteBranch(local.Name)
	return branch, nil
}

func (t *Transaction) localLocked(local *participant.Local) (participant.Branch, error) {
	if err := t.errLocked(); err != nil {
		return nil, err
	}
	for i := range t.locals {
		if t.locals[i].Resource == local {
			return t.locals[i].Branch, nil
		}
	}
	if t.hasLocalLocked(local.Name) || t.remoteLocked(local.Name) != nil {
		return nil, fmt.Errorf("txm: %w", nameClash(local.Name))
	}
	return nil, nil
}

func (t *Transaction) hasLocalLocked(name string) bool {
	return slices.ContainsFunc(t.locals, func(b settle.LocalBranch) bool { return b.Resource.Name == name })
}

func (t *Transaction) remoteLocked(name string) *remote {
	for _, b := range t.remotes {
		if b.Name == name {
			return b
		}
	}
	return nil
}

// addLocalLocked keeps the branches in order of name, which is the order in which they take their guards.
func (t *Transaction) addLocalLocked(local *participant.Local, branch participant.Branch) {
	if t.extras != nil {
		for i := range t.extras.savepoints {
			branch.Savepoint(i + 1) // nobody else has the branch yet, so this cannot wait
		}
	}
	at, _ := slices.BinarySearchFunc(t.locals, local.Name, func(b settle.LocalBranch, name string) int {
		return strings.Compare(b.Resource.Name, name)
	})
	t.locals = slices.Insert(t.locals, at, settle.LocalBranch{Resource: local, Branch: branch})
}

// noteBranch records a new branch, and applies its resource's own timeout.
func (t *Transaction) noteBranch(resource string) {
	t.trace().Enlisted(resource)
	if timeout, ok := t.manager.resourceTimeouts[resource]; ok {
		t.manager.live.shorten(t, timeout)
	}
}

// alreadyWorking is reserve's answer when no Start is needed.
const alreadyWorking = ^xa.Flags(0)

// reserve returns the branch for r and the flags to start it with. The caller must then call start.
func (t *Transaction) reserve(ctx context.Context, resource *settle.Resource, r xa.Resource) (*remote, xa.Flags, error) {
	b, err := t.lockRemote(ctx, resource.Name)
	if err != nil {
		return nil, 0, err
	}
	defer t.mu.Unlock()
	flags := xa.Join
	switch {
	case b == nil && t.hasLocalLocked(resource.Name):
		return nil, 0, fmt.Errorf("txm: %w", nameClash(resource.Name))
	case b == nil:
		b = &remote{Branch: settle.Branch{Name: resource.Name, Resource: resource, Xid: t.id().Branch(resource.Name)}}
		b.members = b.firstMember[:0]
		t.remotes, flags = append(t.remotes, b), xa.NoFlags
	case slices.Contains(b.members, member{r, xa.NoFlags}):
		t.enlistments.Add(1)
		return b, alreadyWorking, nil
	case slices.Contains(b.members, member{r, xa.Suspend}):
		flags = xa.Resume
	}
	b.changing = true
	t.enlistments.Add(1)
	return b, flags, nil
}

// lockRemote returns the named branch, or nil, once no Start or End is running on it. Unless it fails, it
// leaves the mutex held.
func (t *Transaction) lockRemote(ctx context.Context, name string) (*remote, error) {
	for {
		t.mu.Lock()
		if err := t.errLocked(); err != nil {
			t.mu.Unlock()
			return nil, err
		}
		b := t.remoteLocked(name)
		if b == nil || !b.changing {
			return b, nil
		}
		if b.changed == nil {
			b.changed = make(chan struct{})
		}
		changed := b.changed
		t.mu.Unlock()
		if err := t.await(ctx, changed); err != nil {
			return nil, err
		}
	}
}

// await waits for ready, within ctx and the transaction.
func (t *Transaction) await(ctx context.Context, ready <-chan struct{}) error {
	select {
	case <-ready:
		return nil
	case <-ctx.Done():
		return cancelled(ctx)
	case <-(*resourceView)(t).Done():
		return t.Err()
	}
}

// start calls Start on a reserved branch.
func (t *Transaction) start(ctx context.Context, b *remote, r xa.Resource, flags xa.Flags) error {
	if flags == xa.NoFlags {
		t.noteBranch(b.Name) // first, so that the resource sees its deadline
	}
	err := settle.Safely(func() error {
		if flags == xa.Join && !sameManager(b.Resource.XA, r) {
			return nameClash(b.Name)
		}
		return r.Start(ctx, b.Xid, flags)
	})
	if err != nil {
		if flags == xa.NoFlags && xa.CodeOf(err) == xa.Unavailable { // it may have started all the same
			t.manager.discard(ctx, r, b.Xid)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		if !b.started && t.loadStatus().acceptsWork() {
			t.remotes = slices.DeleteFunc(t.remotes, func(other *remote) bool { return other == b })
		}
		b.changedLocked()
		return fmt.Errorf("txm: cannot start resource %q: %w", b.Name, err)
	}
	orphan, err := t.admit(ctx, b, r)
	if orphan {
		ctx := t.manager.node.Bound(ctx)
		_ = settle.Safely(func() error { return r.End(ctx, b.Xid, xa.Fail) })
		t.manager.discard(ctx, r, b.Xid) // it has done no work
	}
	return err
}

func (b *remote) changedLocked() {
	if b.changed != nil {
		close(b.changed)
	}
	b.changing, b.changed = false, nil
}

func (b *remote) setMemberLocked(r xa.Resource, ended xa.Flags) {
	b.members = append(slices.DeleteFunc(b.members, func(m member) bool { return m.resource == r }), member{r, ended})
}

// Delist ends r's work on its branch with [xa.Success], [xa.Fail] or [xa.Suspend]. The branch stays in the
// transaction, and Fail dooms it. Commit delists whatever is left, so few programs need this.
func (t *Transaction) Delist(ctx context.Context, r xa.Resource, flags xa.Flags) error {
	if flags != xa.Success && flags != xa.Fail && flags != xa.Suspend {
		return fmt.Errorf("txm: Delist takes xa.Success, xa.Fail or xa.Suspend, not %#x", uint32(flags))
	}
	resource, err := t.manager.resolve(r)
	if err != nil {
		return err
	}
	t.checkInterrupted()
	b, err := t.lockRemote(ctx, resource.Name)
	if err != nil {
		return err
	}
	local := resource.Local != nil && t.hasLocalLocked(resource.Name)
	if !local && (b == nil || !b.canEndLocked(r, flags)) {
		t.mu.Unlock()
		return fmt.Errorf("txm: resource %q is not at work in the transaction; enlist it first", resource.Name)
	}
	if flags == xa.Fail {
		t.markRollbackLocked(fmt.Errorf("resource %q was delisted with xa.Fail", resource.Name), 0)
	}
	if local { // tied to no connection, so there is nothing to end
		t.mu.Unlock()
		return nil
	}
	b.changing = true
	t.mu.Unlock()
	return t.end(t.bind(ctx), b, r, flags)
}

func (b *remote) canEndLocked(r xa.Resource, flags xa.Flags) bool {
	return slices.Contains(b.members, member{r, xa.NoFlags}) || flags != xa.Suspend && slices.Contains(b.members, member{r, xa.Suspend})
}

func (t *Transaction) end(ctx context.Context, b *remote, r xa.Resource, flags xa.Flags) error {
	err := settle.Safely(func() error { return r.End(ctx, b.Xid, flags) })
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.loadStatus().acceptsWork() {
		b.setMemberLocked(r, flags)
	}
	b.changedLocked()
	if err != nil {
		err = fmt.Errorf("txm: cannot end resource %q: %w", b.Name, err)
		t.markRollbackLocked(err, 0)
	}
	return err
}
