package participant

import "sync/atomic"

// Stamp is a reading of the process's logical clock. It orders the start of a transaction against the
// changes to a local resource, which the transaction may not join until much later.
type Stamp uint64

var clock atomic.Uint64

// Now returns the latest stamp. Every later Tick returns a greater one.
func Now() Stamp { return Stamp(clock.Load()) }

// Tick returns a new stamp, for a change.
func Tick() Stamp { return Stamp(clock.Add(1)) }
