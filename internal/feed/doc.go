// Package feed carries cache changes between replicas, through the PostgreSQL that they share.
//
// A transaction inserts its changes as a row, in its own database transaction, so they appear exactly when
// its rows do. Each replica polls for the rows of the transactions that have ended since its last snapshot.
//
// # Invariants
//
//  1. A replica's position is published only after all that it includes is veiled in the cache manager.
//  2. A replica serves hits for MaxStaleness from the moment that it sent its last complete poll. Only its
//     own monotonic clock measures that.
//  3. Rows are deleted in the statement that records, in a new tick, how far that has gone. A replica whose
//     position does not cover this has missed some, and drops all it holds.
//  4. The ticks are unlogged, so a crash or a failover loses them. That starts a new epoch, in which every
//     replica drops all it holds: the server may have lost commits, and may use their ids again. A
//     heuristic outcome deletes them too, as a transaction's rows and its changes may have parted.
//  5. A shared value is current unless a change to its key, its tags or its cache lies outside its basis.
//     Every value that a tick's snapshot includes is current as to the changes that it includes, so a
//     reader need only look at the changes since.
//  6. A tick's snapshot includes that of the tick before, and may be older than the tick. Its horizon has no
//     change left but held ones, and no tick that remains has a snapshot short of it or of what is trimmed.
package feed
