// Package recovery finishes the transactions that a crash or an outage left unfinished.
//
// It needs no set-up. txm.Open runs a first pass and leaves a [Recoverer] working in the background,
// which the manager's Recovery method returns. Use that to learn whether anything is waiting, and why.
//
// A pass does this, and may be killed at any point:
//
//  1. It fences the earlier runs out of each database, so that no PREPARE or COMMIT of theirs can still
//     land, and then reads the database's commit records.
//  2. It commits the prepared branches of every transaction that has a commit record or a decision in
//     the log.
//  3. Once every database that may have decided has answered, and those branches have confirmed, it
//     applies the missing write sets in their original order. Only then do durable resources serve
//     entries, and caches keep what they load.
//  4. It finishes the commits and rollbacks that this run had to leave.
//  5. It rolls back the prepared branches of this node that no decision covers.
//
// It never touches a live transaction. Nor does it touch a branch that another node or program prepared,
// unless an operator has resolved it, or it is of a dead replica of this cluster that had no log.
package recovery
