package txm

import "strconv"

// Status is where a transaction stands. The values are JTA's ten.
type Status uint32

// The statuses.
const (
	StatusNoTransaction  Status = iota // the context carries none
	StatusActive                       // accepts work
	StatusMarkedRollback               // accepts work, and can only roll back
	StatusPreparing                    // its resources are voting
	StatusPrepared                     // all have voted yes, and it can still roll back
	StatusCommitting                   // the decision is being made, or carried out
	StatusCommitted                    // its work has taken effect, or is certain to
	StatusRollingBack                  // its work is being undone
	StatusRolledBack                   // none of its work has taken effect
	StatusUnknown                      // the outcome is not known yet, or was heuristic
)

var statusNames = [...]string{
	"no transaction", "active", "marked for rollback", "preparing", "prepared",
	"committing", "committed", "rolling back", "rolled back", "unknown",
}

func (s Status) String() string {
	if int(s) < len(statusNames) {
		return statusNames[s]
	}
	return "status " + strconv.Itoa(int(s))
}

func (s Status) acceptsWork() bool { return s == StatusActive || s == StatusMarkedRollback }

// undecided reports whether a timeout, a cancellation or SetRollbackOnly can still change the outcome.
func (s Status) undecided() bool { return s >= StatusActive && s <= StatusPrepared }
