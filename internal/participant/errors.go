package participant

import (
	"errors"
	"fmt"

	"github.com/xacache/xacache/xa"
)

// RolledBackBy returns the error of a commit that became a rollback.
func RolledBackBy(cause error) error {
	if errors.Is(cause, xa.ErrRolledBack) {
		return cause
	}
	return fmt.Errorf("%w: %w", xa.ErrRolledBack, cause)
}

// UnknownBecause returns the error of a commit whose outcome is not known. It keeps its cause, but
// never matches an error that would invite the caller to run the transaction again.
func UnknownBecause(cause error) error { return &unknownError{cause} }

// WithoutUnknown undoes UnknownBecause, for a caller that may yet learn the outcome.
func WithoutUnknown(err error) error {
	if unknown, ok := errors.AsType[*unknownError](err); ok {
		return unknown.cause
	}
	return err
}

type unknownError struct{ cause error }

func (e *unknownError) Error() string { return xa.ErrOutcomeUnknown.Error() + ": " + e.cause.Error() }

func (e *unknownError) Is(target error) bool {
	switch target {
	case xa.ErrOutcomeUnknown:
		return true
	case xa.ErrConflict, xa.ErrRolledBack, xa.ErrTimeout, xa.ErrHeuristic:
		return false
	}
	return errors.Is(e.cause, target)
}

func (e *unknownError) As(target any) bool { return errors.As(e.cause, target) }
