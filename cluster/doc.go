// Package cluster lets the replicas of a service share one PostgreSQL for all that they must agree on. They
// never talk to each other, and need no disk.
//
// After [Join], each transaction that changes a cache says so in the database, as part of its own commit,
// and the other replicas drop those entries. A replica that has no log keeps its decisions there too, and if
// it dies a survivor settles its transactions. [NewSpace] returns a tuple space that they all share.
//
// # What holds
//
//  1. A change is published exactly when its transaction commits, whatever then happens to its writer.
//  2. No read returns a value that another replica's commit replaced more than [Config.MaxStaleness] before.
//     A read that follows [Node.Sync], or one of a cache with Strict, is never stale.
//  3. A transaction's changes to one cache manager are applied together.
//  4. What a cluster cannot honour is refused with errors.ErrUnsupported, and never weakened.
//  5. Clocks decide when to give up on a replica or a database. No outcome depends on them.
package cluster
