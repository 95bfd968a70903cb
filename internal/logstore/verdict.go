package logstore

// Verdict is an operator's ruling on a transaction. It is never deleted: a resource that was given up may
// come back at any time, with a branch that must end like the others.
type Verdict struct {
	Commit bool `cbor:"1,keyasint"`
	// Resources are those that held a branch, or may have. Nothing waits for the ones in GivenUp.
	Resources []string `cbor:"2,keyasint,omitempty"`
	GivenUp   []string `cbor:"3,keyasint,omitempty"`
	// Unread are the databases that may hold its commit record, and have yet to be asked. Presumes says
	// that the transaction was to roll back if none of them does.
	Unread   []string `cbor:"4,keyasint,omitempty"`
	Presumes bool     `cbor:"5,keyasint,omitempty"`
	// Seq, unless zero, is the number of that record, whose write sets the verdict has dealt with.
	Seq uint64 `cbor:"6,keyasint,omitempty"`
}

// Verdicts returns the verdicts, by transaction id.
func (s *Store) Verdicts() (map[string]Verdict, error) { return all[Verdict](s, kindVerdict) }

// PutVerdict writes a verdict.
func (b *Batch) PutVerdict(id string, v Verdict) { b.batch.Set(plainKey(kindVerdict, id), encode(v)) }
