package xa

import (
	"errors"
	"fmt"
)

// These errors are matched with [errors.Is]. The error that matches them keeps its cause.
//
// A commit that does not return nil matches one of ErrRolledBack, ErrHeuristic and ErrOutcomeUnknown.
var (
	// ErrNoTransaction reports a call that needs a transaction, on a context that carries none.
	ErrNoTransaction = errors.New("xa: no transaction in the context")

	// ErrTxDone reports work on a transaction that has ended, or has begun to.
	ErrTxDone = errors.New("xa: transaction has ended")

	// ErrConflict reports the loser of a race between transactions. Running it again is safe.
	ErrConflict = errors.New("xa: conflict with another transaction")

	// ErrTimeout reports a transaction that outlived its timeout, and was rolled back.
	ErrTimeout = errors.New("xa: transaction timed out")

	// ErrRolledBack reports that none of a transaction's work took effect.
	ErrRolledBack = errors.New("xa: transaction rolled back")

	// ErrHeuristic reports that a branch ended otherwise than was decided, or may have.
	ErrHeuristic = errors.New("xa: heuristic outcome")

	// ErrOutcomeUnknown reports that the transaction may have committed. It is atomic either way, and
	// must not simply be run again.
	ErrOutcomeUnknown = errors.New("xa: outcome unknown")

	// ErrInDoubt reports data that cannot be used until some other transaction has been settled.
	ErrInDoubt = errors.New("xa: in doubt")
)

// Code is one of XA's return codes, with XA's value.
type Code int

// Codes that say that the branch has been rolled back. They match [ErrRolledBack].
const (
	RolledBack          Code = 100 // XA_RBROLLBACK
	RolledBackComm      Code = 101 // XA_RBCOMMFAIL
	RolledBackDeadlock  Code = 102 // XA_RBDEADLOCK; also matches ErrConflict
	RolledBackIntegrity Code = 103 // XA_RBINTEGRITY
	RolledBackOther     Code = 104 // XA_RBOTHER
	RolledBackProtocol  Code = 105 // XA_RBPROTO
	RolledBackTimeout   Code = 106 // XA_RBTIMEOUT; also matches ErrTimeout
	RolledBackTransient Code = 107 // XA_RBTRANSIENT; also matches ErrConflict
)

// Codes that say that the resource ended a prepared branch by itself. They match [ErrHeuristic].
const (
	HeuristicMixed    Code = 5 // XA_HEURMIX: partly committed
	HeuristicRollback Code = 6 // XA_HEURRB
	HeuristicCommit   Code = 7 // XA_HEURCOM
	HeuristicHazard   Code = 8 // XA_HEURHAZ: the resource cannot say how
)

// The other codes.
const (
	Retry           Code = 4  // XA_RETRY: not done, try again
	ResourceError   Code = -3 // XAER_RMERR
	UnknownXid      Code = -4 // XAER_NOTA: no such branch
	InvalidArgument Code = -5 // XAER_INVAL
	ProtocolError   Code = -6 // XAER_PROTO: the call does not fit the branch's state
	Unavailable     Code = -7 // XAER_RMFAIL: the call may or may not have taken effect
	DuplicateXid    Code = -8 // XAER_DUPID
	OutsideWork     Code = -9 // XAER_OUTSIDE
)

var codeNames = map[Code]string{
	RolledBack: "XA_RBROLLBACK", RolledBackComm: "XA_RBCOMMFAIL", RolledBackDeadlock: "XA_RBDEADLOCK",
	RolledBackIntegrity: "XA_RBINTEGRITY", RolledBackOther: "XA_RBOTHER", RolledBackProtocol: "XA_RBPROTO",
	RolledBackTimeout: "XA_RBTIMEOUT", RolledBackTransient: "XA_RBTRANSIENT",
	HeuristicMixed: "XA_HEURMIX", HeuristicRollback: "XA_HEURRB", HeuristicCommit: "XA_HEURCOM",
	HeuristicHazard: "XA_HEURHAZ", Retry: "XA_RETRY", ResourceError: "XAER_RMERR", UnknownXid: "XAER_NOTA",
	InvalidArgument: "XAER_INVAL", ProtocolError: "XAER_PROTO", Unavailable: "XAER_RMFAIL",
	DuplicateXid: "XAER_DUPID", OutsideWork: "XAER_OUTSIDE",
}

// String returns the code's name in the XA specification.
func (c Code) String() string {
	if name, ok := codeNames[c]; ok {
		return name
	}
	return fmt.Sprintf("XA code %d", int(c))
}

// Error is a resource's failure, with its XA return code.
type Error struct {
	Code Code
	Err  error // the cause; may be nil
}

func (e *Error) Error() string {
	if e.Err == nil {
		return e.Code.String()
	}
	return fmt.Sprintf("%v (%v)", e.Err, e.Code)
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

// Is matches the errors of this package that the code implies.
func (e *Error) Is(target error) bool {
	switch target {
	case ErrRolledBack:
		return e.Code >= RolledBack && e.Code <= RolledBackTransient
	case ErrConflict:
		return e.Code == RolledBackDeadlock || e.Code == RolledBackTransient
	case ErrTimeout:
		return e.Code == RolledBackTimeout
	case ErrHeuristic:
		return e.Code >= HeuristicMixed && e.Code <= HeuristicHazard
	}
	return false
}

// CodeOf returns the code of the first [*Error] in err's chain, or else of a [*HeuristicError]. It returns
// zero for nil, and [Unavailable] for an error without a code.
func CodeOf(err error) Code {
	if err == nil {
		return 0
	}
	if coded, ok := errors.AsType[*Error](err); ok {
		return coded.Code
	}
	if heuristic, ok := errors.AsType[*HeuristicError](err); ok {
		return heuristic.Code()
	}
	return Unavailable
}
