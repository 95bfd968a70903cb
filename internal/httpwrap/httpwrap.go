// Package httpwrap keeps a middleware transparent to the handler behind it, when the middleware wraps the
// response writer or copies the request.
package httpwrap

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
)

// Writer has the optional methods of net/http's own response writers. Frameworks such as gin assert some of
// them without checking, so a wrapper must have them all. A method that cannot work returns
// [http.ErrNotSupported].
type Writer interface {
	Wrapper
	http.Flusher
	http.Hijacker
	http.Pusher
	closeNotifier
	io.ReaderFrom
	io.StringWriter
	Unwrap() http.ResponseWriter
}

// closeNotifier is http.CloseNotifier, which is deprecated but still in use.
type closeNotifier interface{ CloseNotify() <-chan bool }

// Wrapper is the part of a [Writer] that each middleware writes for itself. It includes flushing and
// hijacking, because either would otherwise bypass a response that is being held back.
type Wrapper interface {
	http.ResponseWriter
	FlushError() error
	Hijack() (net.Conn, *bufio.ReadWriter, error)
}

// Optional completes a [Writer] when it is embedded in a [Wrapper].
type Optional struct {
	wrapper Wrapper
	client  http.ResponseWriter
	request context.Context
}

// Complete returns the methods for a wrapper around client, which may be nil. The context is the request's.
func Complete(ctx context.Context, wrapper Wrapper, client http.ResponseWriter) Optional {
	return Optional{wrapper, client, ctx}
}

// Unwrap lets http.ResponseController set deadlines and enable full duplex.
func (o *Optional) Unwrap() http.ResponseWriter { return o.client }

// Flush implements http.Flusher, which has no way to report a failure.
func (o *Optional) Flush() { _ = o.wrapper.FlushError() }

// WriteString implements io.StringWriter.
func (o *Optional) WriteString(text string) (int, error) { return o.wrapper.Write([]byte(text)) }

// ReadFrom implements io.ReaderFrom.
func (o *Optional) ReadFrom(source io.Reader) (int64, error) {
	// The struct hides this method from io.Copy, which would otherwise call it again.
	return io.Copy(struct{ io.Writer }{o.wrapper}, source)
}

// Push implements http.Pusher.
func (o *Optional) Push(target string, options *http.PushOptions) error {
	if pusher, ok := find[http.Pusher](o.client); ok {
		return pusher.Push(target, options)
	}
	return http.ErrNotSupported
}

// CloseNotify implements http.CloseNotifier. If the client's writer does not, the end of the request's
// context stands in for it.
func (o *Optional) CloseNotify() <-chan bool {
	if notifier, ok := find[closeNotifier](o.client); ok {
		return notifier.CloseNotify()
	}
	closed := make(chan bool, 1)
	context.AfterFunc(o.request, func() { closed <- true })
	return closed
}

// find returns the first writer that is a T in the chain that http.ResponseController would follow.
func find[T any](w http.ResponseWriter) (T, bool) {
	for {
		found, ok := w.(T)
		wrapper, wraps := w.(interface{ Unwrap() http.ResponseWriter })
		if ok || !wraps {
			return found, ok
		}
		w = wrapper.Unwrap()
	}
}

// Serve calls a handler with a copy of the server's request.
func Serve(handler http.Handler, w http.ResponseWriter, copied *http.Request) {
	Lend(copied, func() { handler.ServeHTTP(w, copied) })
}

// Lend calls use, and then removes the temporary files of any upload that it parsed on a copy of a request.
// The server removes only those of the request that it made itself. A form that was already parsed belongs
// to whoever parsed it. Under a [Hold] the files stay until its release, for the transaction's callbacks.
func Lend(copied *http.Request, use func()) {
	inherited := copied.MultipartForm
	defer func() {
		if form := copied.MultipartForm; form != nil && form != inherited {
			HoldOf(copied.Context()).Then(func(http.Header) { _ = form.RemoveAll() }) // net/http ignores a failure too
		}
	}()
	use()
}
