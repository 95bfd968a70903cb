package simulation

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/step"
)

var errDisk = errors.New("simulated disk error")

var (
	commitSteps = []step.Step{
		step.Guarded, step.BranchPrepared, step.WriteSetForced, step.Prepared, step.Decided, step.BranchCommitted,
		step.Applied, step.Published,
	}
	recoverySteps = []step.Step{step.Fenced, step.RecordsRead, step.BranchRolledBack, step.Settled}
	trimSteps     = []step.Step{step.TrimSynced, step.TrimDeleted}
	steps         = slices.Concat(commitSteps, recoverySteps, trimSteps)
)

// fate is how a process is to end. At most one of its triggers is set. The zero value is a long life.
type fate struct {
	crashAtStep    step.Step
	crashAtRequest fakedb.Op // which is then on its way for a long time
	crashAtIO      bool
	failIO         bool
	failSync       bool
	// countdown is how many more times the trigger must be met.
	countdown *atomic.Int32

	// After its lifetime, a process that is still alive closes or crashes.
	lifetime time.Duration
	closes   bool
}

func (w *world) chooseFate() fate {
	f := fate{countdown: new(atomic.Int32), lifetime: 100*time.Millisecond + w.upTo(500*time.Millisecond), closes: w.chance(50)}
	times := 1
	switch kind := w.intN(100); {
	case kind < 25:
		f.crashAtStep, times = pick(w, commitSteps...), 1+w.intN(3)
	case kind < 35:
		f.crashAtStep = pick(w, recoverySteps...)
	case kind < 45:
		f.crashAtStep = pick(w, trimSteps...)
	case kind < 60:
		f.crashAtRequest = pick(w, fakedb.Prepare, fakedb.CommitWithRecord, fakedb.CommitWithRecord, fakedb.CommitPrepared, fakedb.CommitTrim)
		times = 1 + w.intN(2)
	case kind < 70:
		f.crashAtIO, times = true, 1+w.intN(150)
	case kind < 76:
		f.failIO, times = true, 1+w.intN(150)
	case kind < 86:
		f.failSync, times = true, 1+w.intN(8)
	default:
		f.closes = true
	}
	if f.needsRecords() || f.failSync && w.chance(30) {
		f.lifetime = 1200 * time.Millisecond // long enough for a trim
	}
	f.countdown.Store(int32(times))
	return f
}

// recoveryFate is for a process that has prepared branches to recover.
func (w *world) recoveryFate() fate {
	f := fate{countdown: new(atomic.Int32), lifetime: 100 * time.Millisecond}
	f.crashAtStep = pick(w, step.RecordsRead, step.BranchRolledBack, step.BranchRolledBack, step.BranchCommitted, step.Applied)
	f.countdown.Store(1)
	return f
}

// strikes reports whether this is the time that a trigger takes effect.
func (f fate) strikes(triggered bool) bool { return triggered && f.countdown.Add(-1) == 0 }

func (f fate) needsRecords() bool {
	return slices.Contains(trimSteps, f.crashAtStep) || f.crashAtRequest == fakedb.CommitTrim
}

func (f fate) String() string {
	return fmt.Sprintf("{step %q, request %q, crash at I/O %t, fail I/O %t, fail sync %t, lifetime %v, closes %t}",
		f.crashAtStep, f.crashAtRequest, f.crashAtIO, f.failIO, f.failSync, f.lifetime, f.closes)
}

// reach is the process's step.Hook.
func (p *process) reach(s step.Step, transaction string) {
	if p.dead.Load() {
		return
	}
	p.note("%s %s", s, transaction)
	if p.fate.strikes(s == p.fate.crashAtStep) {
		p.crash(string(s))
	} else if p.chance(12) && !p.isCalm() {
		time.Sleep(p.upTo(80 * time.Millisecond))
	}
}

func (p *process) crash(where string) {
	ending := pick(p.world, "end: power loss", "end: power loss", "end: power loss", "end: kill")
	if recovering := p.recovering.Load(); p.die(ending) {
		p.mark("crash at: " + where)
		if recovering {
			p.mark("crash during: recovery")
		}
	}
}

// die cuts the process off from the world at one instant, unless it has died already.
func (p *process) die(ending string) (first bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.dead.Swap(true) {
		return false
	}
	loseData := ending == "end: power loss"
	if p.syncFailed.Load() {
		// The log has written nothing since, so only now need it be settled what the disk made of that sync.
		loseData = p.random.IntN(2) == 0
		p.reached[map[bool]string{true: "disk: failed sync, data lost", false: "disk: failed sync, data kept"}[loseData]]++
	}
	if loseData {
		surviving := []int{0, 0, 0, 50}[p.random.IntN(4)]
		p.disk = p.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: surviving, RNG: rand.New(rand.NewPCG(p.random.Uint64(), 0))})
	}
	p.reached[ending]++
	p.events = append(p.events, event{time.Since(p.began), "%s (unsynced data lost: %t)", []any{ending, loseData}})
	close(p.died)
	return true
}

// faultyFS is the disk as one process sees it.
type faultyFS struct{ vfs.FS }

func (p *process) fileSystem() *faultyFS {
	p.mu.Lock()
	defer p.mu.Unlock()
	return &faultyFS{errorfs.Wrap(p.disk, errorfs.InjectorFunc(p.beforeIO))}
}

// Lock locks nothing, since a dead process holds no locks.
func (*faultyFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func (f *faultyFS) Unwrap() vfs.FS { return f.FS }

func (p *process) beforeIO(op errorfs.Op) error {
	switch {
	case p.dead.Load():
	case p.fate.strikes(p.fate.crashAtIO):
		p.crash("I/O operation")
	case p.fate.strikes(p.fate.failIO):
		p.mark("disk: I/O error")
		p.note("I/O error at %s", op.Path)
	case p.fate.strikes(p.fate.failSync && op.Kind == errorfs.OpFileSyncData && strings.HasSuffix(op.Path, ".log")):
		p.syncFailed.Store(true)
		p.note("failed sync of %s", op.Path)
	default:
		return nil
	}
	return errDisk
}
