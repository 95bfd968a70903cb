// Package txm is the transaction manager. It binds a transaction to a context.Context, and commits all
// the resources that were used with that context as one.
//
// [Manager.Run] is the usual way in. Resources enlist themselves on first use, so code that takes a
// context needs no other change.
//
// # What holds
//
//  1. One atomic transition picks among commit, rollback, timeout and cancellation. From the decision to
//     commit on, neither a timeout nor a cancellation changes anything.
//  2. A commit ends in nil, or in an error that matches one of xa.ErrRolledBack, xa.ErrHeuristic and
//     xa.ErrOutcomeUnknown. Nil is never lost, even if a database has yet to be told.
//  3. A context outlives its transaction. Work on it then fails, and never commits by itself.
//  4. Goroutines may share a transaction.
//
// # Protocols
//
// The manager picks the cheapest safe one for each transaction: one phase for a single writer; a commit
// record inside a database's own transaction, where a database can be the last resource; and otherwise
// two-phase commit with presumed abort. Caches guard their keys before any of these, and publish after.
package txm
