// Package cache is a typed, in-process cache whose changes commit together with a database's.
//
// A [Manager] is an XA resource that holds caches. Make one with [NewManager], add a [Cache] with [Create],
// and call [Cache.Get], [Cache.Put] and [Cache.Remove] with a context that carries a transaction. That is
// either a global one from package txm, or a local one from [Manager.RunLocal].
//
// # Never stale
//
// When a transaction changes a row and puts, removes or invalidates its key, then once anyone can see the
// new row, no read that starts later returns the old value. Nor does a read return the new value before
// the database does. A snapshot reads its snapshot, and isolation.ReadUncommitted is dirty by request.
//
// To keep that promise a key is guarded while its transaction commits, and a reader waits for the outcome.
// See [Cache.Put] for the one case that needs care, and package cluster for what holds across processes.
//
// # Errors
//
// Besides this package's, match those of package xa: ErrNoTransaction, ErrTxDone, ErrConflict, which is
// safe to retry, and ErrInDoubt, for a key whose transaction has not been settled.
package cache
