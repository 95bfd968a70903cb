package participant

// EnlistCounter is a transaction that can tell whether some code has worked through it.
type EnlistCounter interface {
	// Enlistments returns how often a resource that is not local has asked for its branch. A database's
	// handle does so for each statement.
	Enlistments() uint64
}
