package tuple

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/xacache/xacache/internal/listen"
)

// Listen returns the queue of one listener, which runs until life ends, and a function that discards the queue.
// Events that find no room are counted as dropped.
func Listen(life context.Context, listener Listener, room int, logger *slog.Logger, dropped *atomic.Int64) (hub *listen.Hub[Event], detach func()) {
	hub = &listen.Hub[Event]{
		Logger: logger,
		Detach: func(context.Context) context.Context { return life },
		OnDrop: func() { dropped.Add(1) },
	}
	handle := func(ctx context.Context, e Event) {
		if ctx.Err() == nil { // Close does not know of a registration that has ended with events still queued
			listener(ctx, e)
		}
	}
	return hub, hub.Add(listen.Config[Event]{Kinds: 1, Handle: handle, Room: room, DropWhenFull: true})
}
