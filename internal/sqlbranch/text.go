package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/xa"
)

// Refuse returns the error for a statement that would take the database out of step with the other
// resources. It dooms the transaction, as an error from the server would.
func Refuse(tx xa.Transaction, statement sqltext.Statement) error {
	err := fmt.Errorf("%s cannot be sent like this inside a managed transaction: begin and end transactions through "+
		"the transaction manager, and send each savepoint command by itself", statement.Keyword())
	tx.SetRollbackOnly(err)
	return err
}

// NamedSavepoints turns savepoint commands into savepoints of the whole transaction. The names never
// reach the server. The zero value has none.
type NamedSavepoints struct {
	mu    sync.Mutex
	stack []namedSavepoint
}

type namedSavepoint struct {
	xa.Savepoint
	name string
}

// Run carries out a savepoint command. The caller must not hold the branch's turn.
func (n *NamedSavepoints) Run(ctx context.Context, tx xa.Transaction, command sqltext.Statement) error {
	if command.Kind == sqltext.Savepoint {
		savepoint, err := tx.Savepoint(ctx)
		if err == nil {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.stack = append(n.stack, namedSavepoint{savepoint, command.Name})
		}
		return err
	}
	n.mu.Lock()
	stack := slices.Clone(n.stack)
	n.mu.Unlock()
	for i, savepoint := range slices.Backward(stack) {
		if savepoint.name != command.Name {
			continue
		}
		apply, kept := savepoint.Release, i
		if command.Kind == sqltext.RollbackTo {
			apply, kept = savepoint.Rollback, i+1
		}
		err := apply(ctx)
		if errors.Is(err, xa.ErrTxDone) && tx.Err() == nil {
			continue // it went with an enclosing savepoint, and no longer hides an older one of its name
		}
		if err == nil {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.stack = n.stack[:min(kept, len(n.stack))]
		}
		return err
	}
	err := fmt.Errorf("savepoint %q does not exist", command.Name)
	tx.SetRollbackOnly(err)
	return err
}
