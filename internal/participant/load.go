package participant

import "context"

// SharedLoad is a call of a cache's loader that callers share. It has no caller's deadline, so a database whose
// connections are lost ends it, and its keys and connections do not wait for its timeout.
type SharedLoad struct {
	// Context ends when the load does.
	Context context.Context
	Cancel  context.CancelCauseFunc
}

type sharedLoadKey struct{}

// WithSharedLoad returns the context for a shared load, and the function that cancels it.
func WithSharedLoad(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	return context.WithValue(ctx, sharedLoadKey{}, &SharedLoad{ctx, cancel}), cancel
}

// SharedLoadOf returns the load that ctx belongs to, or nil.
func SharedLoadOf(ctx context.Context) *SharedLoad {
	load, _ := ctx.Value(sharedLoadKey{}).(*SharedLoad)
	return load
}
