package xa_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/xacache/xacache/xa"
)

func ExampleParseXid() {
	// As the gid column of pg_prepared_xacts shows it.
	xid, err := xa.ParseXid("xa:7:order-42:billing")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(xid.Format(), xid.GlobalID(), xid.BranchQualifier())
	// Output: 7 order-42 billing
}

func ExampleError() {
	err := fmt.Errorf("prepare: %w", &xa.Error{Code: xa.RolledBackDeadlock, Err: errors.New("deadlock detected")})

	fmt.Println(errors.Is(err, xa.ErrRolledBack), errors.Is(err, xa.ErrConflict), xa.CodeOf(err))
	// Output: true true XA_RBDEADLOCK
}

func ExampleHeuristicError() {
	err := &xa.HeuristicError{ID: "t1", Committed: true, Branches: []xa.BranchOutcome{
		{Resource: "orders"},
		{Resource: "billing", Code: xa.HeuristicRollback},
	}}
	fmt.Println(err)
	// Output: xa: heuristic outcome (XA_HEURMIX): transaction t1 was to commit: "orders" follows the decision, "billing" was rolled back by someone else; check the data, then have recovery forget it
}
