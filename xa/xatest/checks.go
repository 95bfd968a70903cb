package xatest

import (
	"errors"
	"strings"

	"github.com/xacache/xacache/xa"
)

var checks = []struct {
	name string
	run  func(*session)
}{
	{"Name", checkName},
	{"OnePhase", func(s *session) { s.working().work().stop(xa.Success).commitOnePhase() }},
	{"TwoPhase", func(s *session) { s.working().work().prepare().commit() }},
	{"Rollback", checkRollback},
	{"NoWork", checkNoWork},
	{"SuspendAndJoin", checkSuspendAndJoin},
	{"FailedBranch", checkFailedBranch},
	{"OutOfTurn", checkOutOfTurn},
	{"LateWork", checkLateWork},
	{"Repeats", checkRepeats},
	{"UnknownXid", checkUnknownXid},
	{"Recover", checkRecover},
	{"Reopen", checkReopen},
	{"ConcurrentBranches", checkConcurrentBranches},
	{"ConcurrentCommits", checkConcurrentCommits},
	{"RollbackDuringWork", checkRollbackDuringWork},
	{"Savepoints", checkSavepoints},
}

func checkName(s *session) {
	name := s.resource.Name()
	if name == "" || len(name) > xa.MaxIDBytes {
		failf("the name has %d bytes; want 1 to %d", len(name), xa.MaxIDBytes)
	}
	if s.reopen(); s.resource.Name() != name {
		failf("the name was %q, and after a reopen is %q", name, s.resource.Name())
	}
}

func checkRollback(s *session) {
	s.working().stop(xa.Fail).rollback()
	s.working().stop(xa.Success).rollback()
	s.working().stop(xa.Suspend).stop(xa.Fail).rollback()
	s.working().prepare().rollback()
}

func checkNoWork(s *session) {
	idle := func() *branch { return s.unstarted().start(xa.NoFlags).stop(xa.Success) }
	idle().commitOnePhase()
	idle().rollback()

	b := idle()
	vote, err := s.resource.Prepare(b.ctx, b.xid)
	must("Prepare", err)
	switch vote {
	case xa.VoteCommit:
		b.commit()
	case xa.VoteReadOnly:
		b.finish("a read-only vote", nil, true)
		expect("Commit after a read-only vote", b.tryCommit(), xa.UnknownXid)
	default:
		failf("Prepare voted %d; want VoteCommit or VoteReadOnly", vote)
	}
}

func checkSuspendAndJoin(s *session) {
	b := s.working().stop(xa.Suspend)
	other := s.working()
	other.stop(xa.Fail).rollback()
	b.start(xa.Resume).work().stop(xa.Success)
	b.start(xa.Join).work().stop(xa.Suspend).prepare().commit()
	s.effect(false, "the Commit of another branch", other.keys...)
}

func checkFailedBranch(s *session) {
	for call, try := range map[string]func(*branch) error{"Prepare": (*branch).tryPrepare, "a one-phase Commit": (*branch).tryOnePhase} {
		b := s.working().stop(xa.Fail)
		if err := try(b); !errors.Is(err, xa.ErrRolledBack) {
			expect(call+" after End with Fail", err, xa.RolledBack)
		}
		expect("Rollback after a no vote", b.tryRollback(), xa.UnknownXid, succeeds)
		s.effect(false, "End with Fail", b.keys...)
	}
}

// checkOutOfTurn also shows that a refused call does the branch no harm.
func checkOutOfTurn(s *session) {
	r, b := s.resource, s.working()
	expect("a second Start", r.Start(b.ctx, b.xid, xa.NoFlags), xa.DuplicateXid)
	expect("Start with Resume of an active branch", r.Start(b.ctx, b.xid, xa.Resume), xa.ProtocolError)
	expect("Prepare before End", b.tryPrepare(), xa.ProtocolError)
	expect("a one-phase Commit before End", b.tryOnePhase(), xa.ProtocolError)

	b.stop(xa.Success)
	expect("Commit before Prepare", b.tryCommit(), xa.ProtocolError)

	b.start(xa.Join).prepare()
	expect("Start with Join after Prepare", r.Start(b.ctx, b.xid, xa.Join), xa.ProtocolError)
	expect("End after Prepare", r.End(b.ctx, b.xid, xa.Fail), xa.ProtocolError)
	expect("a second Prepare", b.tryPrepare(), xa.ProtocolError)
	expect("a one-phase Commit after Prepare", b.tryOnePhase(), xa.ProtocolError)
	expect("Forget of a prepared branch", r.Forget(b.ctx, b.xid), xa.UnknownXid, xa.ProtocolError)
	b.commit()
}

func checkLateWork(s *session) {
	b := s.working().prepare()
	duringVote, afterEnd := s.unique(), s.unique()
	if s.write(b.ctx, duringVote) == nil {
		failf("Write succeeded on a prepared branch")
	}
	b.commit()
	if s.write(b.ctx, afterEnd) == nil {
		failf("Write succeeded in a transaction that has ended")
	}
	s.effect(false, "a Write that came too late", duringVote, afterEnd)
}

func checkRepeats(s *session) {
	b := s.working().prepare()
	b.commit()
	expect("a second Commit", b.tryCommit(), xa.UnknownXid, succeeds)
	expect("Rollback after Commit", b.tryRollback(), xa.UnknownXid, succeeds, xa.ProtocolError)
	s.effect(true, "Commit and then Rollback", b.keys...)

	b = s.working().prepare()
	b.rollback()
	expect("a second Rollback", b.tryRollback(), xa.UnknownXid, succeeds)
	if err := b.tryCommit(); !errors.Is(err, xa.ErrRolledBack) {
		expect("Commit after Rollback", err, xa.UnknownXid, xa.ProtocolError)
	}
	s.effect(false, "Rollback and then Commit", b.keys...)
}

func checkUnknownXid(s *session) {
	r, b := s.resource, s.unstarted()
	expect("Start with Join of an unknown branch", r.Start(b.ctx, b.xid, xa.Join), xa.UnknownXid)
	expect("Start with Resume of an unknown branch", r.Start(b.ctx, b.xid, xa.Resume), xa.UnknownXid)
	expect("End of an unknown branch", r.End(b.ctx, b.xid, xa.Success), xa.UnknownXid)
	expect("Prepare of an unknown branch", b.tryPrepare(), xa.UnknownXid)
	expect("Commit of an unknown branch", b.tryCommit(), xa.UnknownXid)
	expect("a one-phase Commit of an unknown branch", b.tryOnePhase(), xa.UnknownXid)
	expect("Rollback of an unknown branch", b.tryRollback(), xa.UnknownXid, succeeds)
	expect("Forget of an unknown branch", r.Forget(b.ctx, b.xid), xa.UnknownXid)
}

// awkwardPair returns two prepared branches of one transaction, with ids of the greatest length that are
// not text.
func (s *session) awkwardPair() (first, second *branch) {
	pad := func(id string) string { return (id + strings.Repeat("'\x00\xff/\\:", xa.MaxIDBytes))[:xa.MaxIDBytes] }
	global := pad(s.unique())
	return s.named(global, pad("1")).start(xa.NoFlags).work().prepare(), s.named(global, pad("2")).start(xa.NoFlags).work().prepare()
}

func checkRecover(s *session) {
	first, second := s.awkwardPair()
	active := s.working()
	s.listed(false, active, "is active")
	s.listed(false, active.stop(xa.Success), "has not voted")
	if !s.volatile() {
		s.listed(true, first, "is prepared")
		s.listed(true, second, "is prepared")
	}
	first.rollback()
	second.commit()
}

func checkReopen(s *session) {
	if s.volatile() {
		panic(failure{errNotApplicable})
	}
	onePhase, twoPhase := s.working().stop(xa.Success), s.working().prepare()
	onePhase.commitOnePhase()
	twoPhase.commit()
	toCommit, toRollBack := s.awkwardPair()
	unprepared := s.working().stop(xa.Success)

	for range 2 { // recovery can itself be interrupted
		s.reopen()
		s.listed(true, toCommit, "was prepared before a reopen")
		s.listed(true, toRollBack, "was prepared before a reopen")
		s.listed(false, unprepared, "had not voted before a reopen")
	}
	toCommit.commit()
	toRollBack.rollback()
	expect("Commit of a branch that had not voted before a reopen", unprepared.tryCommit(), xa.UnknownXid)

	s.reopen()
	for b, committed := range map[*branch]bool{onePhase: true, twoPhase: true, toCommit: true, toRollBack: false, unprepared: false} {
		s.listed(false, b, "finished before a reopen")
		s.effect(committed, "a reopen", b.keys...)
	}
}

// rounds is how often each race is run.
const rounds = 8

func checkConcurrentBranches(s *session) {
	repeat := func(transaction func()) func() {
		return func() {
			for range rounds {
				transaction()
			}
		}
	}
	together(
		repeat(func() { s.working().work().prepare().commit() }),
		repeat(func() { s.working().work().prepare().rollback() }),
		repeat(func() { s.working().work().stop(xa.Success).commitOnePhase() }),
		repeat(func() {
			b, first, second := s.working(), s.unique(), s.unique()
			together(func() { must("Write", s.write(b.ctx, first)) }, func() { must("Write", s.write(b.ctx, second)) })
			b.keys = append(b.keys, first, second)
			b.prepare().commit()
		}),
	)
}

// checkConcurrentCommits is a call that was given up on, and is still running when it is repeated.
func checkConcurrentCommits(s *session) {
	for range rounds {
		b := s.working().prepare()
		var first, second error
		together(func() { first = b.tryCommit() }, func() { second = b.tryCommit() })
		if first != nil {
			first, second = second, first
		}
		expect("the loser of two Commits at once", second, xa.UnknownXid, xa.Retry, succeeds)
		b.finish("two Commits at once", first, true)
	}
}

// checkRollbackDuringWork is what a timeout does.
func checkRollbackDuringWork(s *session) {
	const mostWrites = 20
	for range rounds {
		b, begun := s.working(), make(chan struct{})
		together(func() {
			close(begun)
			for err := error(nil); err == nil && len(b.keys) < mostWrites; {
				key := s.unique()
				b.keys = append(b.keys, key)
				err = s.write(b.ctx, key)
			}
		}, func() {
			<-begun
			b.end()
			must("Rollback during a Write", b.stop(xa.Fail).tryRollback())
		})
		b.finish("Rollback during a Write", nil, false)
	}
}

func checkSavepoints(s *session) {
	r, ok := s.resource.(xa.Savepointer)
	if !ok {
		panic(failure{errNotApplicable})
	}
	b := s.unstarted().start(xa.NoFlags)
	save := func(depth int) { must("Savepoint", r.Savepoint(b.ctx, b.xid, depth)) }
	release := func(depth int) { must("ReleaseSavepoint", r.ReleaseSavepoint(b.ctx, b.xid, depth)) }
	var undone []string
	undo := func(depth, kept int) {
		must("RollbackToSavepoint", r.RollbackToSavepoint(b.ctx, b.xid, depth))
		undone, b.keys = append(undone, b.keys[kept:]...), b.keys[:kept]
	}

	save(1) // before any work, as for a branch that starts late
	save(2)
	b.work()
	undo(1, 0)
	b.work()
	undo(1, 0) // the savepoint has stayed
	b.work()
	release(1)

	save(1) // a new one, at a depth that has been used
	b.work()
	save(2)
	b.work()
	release(2)
	undo(1, 1) // also undoes the released one's work
	b.work()
	save(2)
	b.work()
	undo(2, 2)
	b.work()

	b.prepare().commit() // with savepoints open
	s.effect(false, "RollbackToSavepoint", undone...)
}
