// Package xastate is the state machine of an XA branch, which all our resources share.
package xastate

import (
	"errors"
	"fmt"

	"github.com/xacache/xacache/xa"
)

// State is where a branch stands. The zero value is a branch that has just started.
type State uint8

// The states.
const (
	Active State = iota
	Suspended
	Ended
	Failed // can only roll back
	Prepared
	Gone
)

func (s State) String() string {
	return [...]string{"active", "suspended", "ended", "failed", "prepared", "finished"}[s]
}

// Continue applies a Start with flags to an existing branch.
func (s *State) Continue(flags xa.Flags) error {
	switch {
	case flags != xa.Join && flags != xa.Resume:
		return invalid("Start", flags)
	case *s == Failed:
		return errFailed
	case flags == xa.Resume && *s != Suspended, *s > Ended:
		return s.refuse("Start")
	}
	*s = Active
	return nil
}

// End applies an End.
func (s *State) End(flags xa.Flags) error {
	next, ok := endStates[flags]
	switch {
	case !ok:
		return invalid("End", flags)
	case *s > Suspended, *s == next:
		return s.refuse("End")
	}
	*s = next
	return nil
}

var endStates = map[xa.Flags]State{xa.Success: Ended, xa.Fail: Failed, xa.Suspend: Suspended}

// CanWork returns nil if the application may use the branch.
func (s *State) CanWork() error {
	if *s != Active {
		return s.refuse("work")
	}
	return nil
}

// CanVote returns nil if the branch may prepare, or commit in one phase. For a failed branch its error
// matches xa.ErrRolledBack.
func (s *State) CanVote() error {
	switch *s {
	case Ended:
		return nil
	case Failed:
		return errFailed
	default:
		return s.refuse("a vote")
	}
}

var errFailed = &xa.Error{Code: xa.RolledBack, Err: errors.New("the branch has failed, and can only roll back")}

func (s *State) refuse(what string) error {
	return &xa.Error{Code: xa.ProtocolError, Err: fmt.Errorf("%s is not allowed on a branch that is %v", what, *s)}
}

func invalid(call string, flags xa.Flags) error {
	return &xa.Error{Code: xa.InvalidArgument, Err: fmt.Errorf("%s does not take flags %#x", call, uint32(flags))}
}

// Unknown is the error for a branch that the resource does not have.
func Unknown(xid xa.Xid) error {
	return &xa.Error{Code: xa.UnknownXid, Err: fmt.Errorf("no branch %v", xid)}
}

// Duplicate is the error for starting a branch that the resource already has.
func Duplicate(xid xa.Xid) error {
	return &xa.Error{Code: xa.DuplicateXid, Err: fmt.Errorf("branch %v exists already", xid)}
}

// NotPrepared is the error for a second-phase Commit of a branch that has not voted.
func NotPrepared(xid xa.Xid) error {
	return &xa.Error{Code: xa.ProtocolError, Err: fmt.Errorf("branch %v is not prepared", xid)}
}
