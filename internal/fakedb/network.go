package fakedb

import "context"

// Op is a kind of request.
type Op string

// The requests.
const (
	Statement        Op = "statement"
	Prepare          Op = "prepare"
	Commit           Op = "commit"
	CommitWithRecord Op = "commit-with-record"
	CommitPrepared   Op = "commit-prepared"
	Rollback         Op = "rollback"
	RollbackPrepared Op = "rollback-prepared"
	Fence            Op = "fence"
	Read             Op = "read" // outside any branch
	Enroll           Op = "enroll"
	BeginTrim        Op = "begin-trim"
	CommitTrim       Op = "commit-trim"
	Retire           Op = "retire"
)

// Request is one round trip to a server.
type Request struct {
	Server    string
	Op        Op
	Record    []byte // with CommitWithRecord
	OfRecords bool   // with a Read of the commit records
	// Land gives the request to the server, and reports whether that carried it out. It does not block.
	Land func() bool
}

// Network carries requests. It returns nil only if it has called Land. With an error it may have called
// it, or may call it later, but never twice.
type Network func(ctx context.Context, request Request) error

// Reliable is the Network that never fails.
func Reliable(ctx context.Context, request Request) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	request.Land()
	return nil
}

// link is one process's way to a server.
type link struct {
	server  *Server
	network Network
}

// ask runs effect on the server, with its mutex held, and returns the answer if that arrives.
func ask[T any](ctx context.Context, l link, request Request, effect func() (T, error)) (T, error) {
	var answer, none T
	var refusal error
	request.Server = l.server.name
	request.Land = func() bool {
		l.server.mu.Lock()
		defer l.server.mu.Unlock()
		answer, refusal = effect()
		return refusal == nil
	}
	if err := l.network(ctx, request); err != nil {
		return none, err
	}
	return answer, refusal
}

// tell is ask for a request that has no answer but its error.
func (l link) tell(ctx context.Context, request Request, effect func() error) error {
	_, err := ask(ctx, l, request, func() (struct{}, error) { return struct{}{}, effect() })
	return err
}
