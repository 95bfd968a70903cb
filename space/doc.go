// Package space is a transactional tuple space, after JavaSpaces: a set of Go structs that goroutines write,
// and read or take by example.
//
// Its everyday use is as a job queue that commits with the database. A worker takes a job, updates rows and
// writes a result in one transaction, so after a crash the job is either done or back in the space. For a space
// that several processes share, see NewSpace in package cluster.
//
// # Transactions
//
// A call joins the transaction in its context. Outside one it is atomic by itself and, with a log, durable
// when it returns. Within one, until the transaction ends:
//
//   - What it has written is visible to it alone. If it takes that too, no trace is left.
//   - What it has read, others can read but not take.
//   - What it has taken, others can neither read nor take. A rollback puts it back in its old place.
//   - Where [ReadIfExists] or [TakeIfExists] found nothing, nobody else can commit a match.
//
// Transactions that wait for each other in a circle end with [xa.ErrConflict] for one of them.
package space
