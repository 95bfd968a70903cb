// Package mvcc is the multi-version store behind package cache.
//
// An [Engine] is a cache manager, a [Table] is a cache, and a [Branch] is the engine's share of a
// transaction. A table's entries live in its current era, which clearing the table replaces. An entry has a
// head version and, only while it is locked or has history, a control block.
//
// # Commit
//
// A branch only buffers until Prepare. Then it locks tags, and each table followed by its keys, in a fixed
// order; validates; and takes its stamp. From there until Finish its locks are guards: a reader that began
// at or after that stamp waits for the outcome, because the database may show the new rows already.
//
// # Invariants
//
//  1. A version's stamp is that of its branch's Prepare, so a snapshot includes whatever prepared before it.
//     Its touch is the stamp of Finish, which follows the database's commit, so a load that began at or
//     after the touch has read the new row.
//  2. A loaded value is kept only under the locks of its key and tags, and only if neither they nor the
//     table have been touched since the load began.
//  3. A key's record on disk changes only while the key is locked and its old version is in memory. So an
//     entry that is pinned and still unread has not changed on disk, and a snapshot never needs the disk
//     for a version that has been replaced.
//  4. An entry without a value stays until the horizon has passed its stamps. Its touch then raises its
//     shard's floor, which stands in for the touch of every key that has no entry.
//  5. No mutex is held across I/O, a wait, or the application's code. A shard's mutex comes before the
//     eviction policy's and a listener's, and is never held with a branch's.
package mvcc
