package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/xacache/xacache/internal/goroutine"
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
	stack []*namedSavepoint
}

type namedSavepoint struct {
	xa.Savepoint
	name   string
	setter goroutine.ID
}

// Run carries out a savepoint command. The caller must not hold the branch's turn.
func (n *NamedSavepoints) Run(ctx context.Context, tx xa.Transaction, command sqltext.Statement) error {
	caller, _ := goroutine.Current()
	if command.Kind == sqltext.Savepoint {
		savepoint, err := tx.Savepoint(ctx)
		if err == nil {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.stack = append(n.stack, &namedSavepoint{savepoint, command.Name, caller})
		}
		return err
	}
	for _, savepoint := range slices.Backward(n.find(command.Name, caller)) {
		apply := savepoint.Release
		if command.Kind == sqltext.RollbackTo {
			apply = savepoint.Rollback
		}
		err := apply(ctx)
		if errors.Is(err, xa.ErrTxDone) && tx.Err() == nil {
			continue // it went with an enclosing savepoint, and no longer hides an older one of its name
		}
		if err == nil {
			n.forgetAfter(savepoint, command.Kind == sqltext.Release)
		}
		return err
	}
	err := fmt.Errorf("savepoint %q does not exist", command.Name)
	tx.SetRollbackOnly(err)
	return err
}

// find returns the savepoints that the caller can mean by name, oldest first. Goroutines that run the same code
// choose the same names, so one that has set a savepoint of that name means its own.
func (n *NamedSavepoints) find(name string, caller goroutine.ID) []*namedSavepoint {
	n.mu.Lock()
	defer n.mu.Unlock()
	var own, others []*namedSavepoint
	for _, savepoint := range n.stack {
		switch {
		case savepoint.name != name:
		case savepoint.setter == caller:
			own = append(own, savepoint)
		default:
			others = append(others, savepoint)
		}
	}
	if own != nil {
		return own
	}
	return others
}

// forgetAfter drops the later savepoints of the same goroutine. Those of others stay, though they are closed,
// so that their names never lead their goroutines to a savepoint that is not theirs.
func (n *NamedSavepoints) forgetAfter(savepoint *namedSavepoint, itselfToo bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	at := slices.Index(n.stack, savepoint)
	if at < 0 {
		return
	}
	if !itselfToo {
		at++
	}
	kept := slices.DeleteFunc(n.stack[at:], func(later *namedSavepoint) bool { return later.setter == savepoint.setter })
	n.stack = n.stack[:at+len(kept)]
}
