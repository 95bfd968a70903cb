// Package cachespec caches pages, fragments, commands and SOAP calls by a policy, which is a WebSphere
// cachespec.xml or the same as Go values, and invalidates them when a transaction commits.
//
// [Load] reads a [Spec], and [New] makes a [Policy] of it. [Policy.Middleware] applies it to a handler,
// [Command] to a function and [Policy.Transport] to an HTTP client. [Check], [PostRules], [Explain] and
// [ExplainCommand] need no cache.
//
// # What holds
//
//  1. A result is stored only if none of its dependency ids was invalidated since its making began.
//  2. A request gets a stored result or makes its own. Concurrent misses wait for one of them to store it,
//     and never see a response that was unfit to store. If that one stalls, a single waiter takes its place.
//  3. A value that cannot be read is not an absent one. A cache id that needs it caches nothing, and an
//     invalidation that needs it removes all that it might have.
//
// The manual is docs/cachespec.md.
package cachespec
