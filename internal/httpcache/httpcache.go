// Package httpcache holds what HTTP says about caching (RFC 9110 and 9111), and reads the parts of a request
// that a cache keys on.
package httpcache

import (
	"iter"
	"net/http"
	"slices"
	"strings"
)

// Elements yields the comma-separated elements of a header's values.
func Elements(values []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, value := range values {
			for element := range strings.SplitSeq(value, ",") {
				if element = strings.TrimSpace(element); element != "" && !yield(element) {
					return
				}
			}
		}
	}
}

// Shareable reports whether a response is fit for clients other than the one that asked.
func Shareable(status int, header http.Header) bool {
	switch status {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusProxyAuthRequired, http.StatusTooManyRequests:
		return false
	}
	for directive := range Elements(header["Cache-Control"]) {
		name, _, _ := strings.Cut(directive, "=")
		if strings.EqualFold(name, "private") || strings.EqualFold(name, "no-store") {
			return false
		}
	}
	return status < http.StatusInternalServerError
}

// Whole reports whether a response with that status stands for the resource, and not for one exchange's
// conditions, range or failings.
func Whole(status int) bool {
	switch status {
	case http.StatusPartialContent, http.StatusNotModified, http.StatusBadRequest, http.StatusNotAcceptable,
		http.StatusRequestTimeout, http.StatusLengthRequired, http.StatusPreconditionFailed,
		http.StatusRequestEntityTooLarge, http.StatusRequestURITooLong, http.StatusUnsupportedMediaType,
		http.StatusRequestedRangeNotSatisfiable, http.StatusExpectationFailed, http.StatusMisdirectedRequest:
		return false
	}
	return status >= http.StatusOK
}

// Vary returns the canonical names of the request headers that a response depends on. An encoded
// response depends on Accept-Encoding whether or not it says so.
func Vary(header http.Header) (names []string) {
	for name := range Elements(header["Vary"]) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	if len(header["Content-Encoding"]) > 0 {
		names = append(names, "Accept-Encoding")
	}
	return names
}

var hopByHop = []string{"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade"}

// HopByHop reports whether the response header with that name concerns one connection only.
func HopByHop(name string) bool { return slices.Contains(hopByHop, name) }

// NotModified reports whether the client already has the 200 response with that header.
func NotModified(r *http.Request, response http.Header) bool {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return false
	}
	if tags := r.Header["If-None-Match"]; len(tags) > 0 {
		current := strings.TrimPrefix(response.Get("Etag"), "W/")
		for tag := range Elements(tags) {
			if tag == "*" || current != "" && strings.TrimPrefix(tag, "W/") == current {
				return true
			}
		}
		return false
	}
	since := r.Header["If-Modified-Since"]
	if len(since) == 0 {
		return false
	}
	held, err := http.ParseTime(since[0])
	if err != nil {
		return false
	}
	modified, err := http.ParseTime(response.Get("Last-Modified"))
	return err == nil && !modified.After(held)
}

// WriteNotModified answers 304 in place of the response whose header w has.
func WriteNotModified(w http.ResponseWriter) {
	for _, name := range []string{"Content-Type", "Content-Length", "Content-Encoding"} {
		delete(w.Header(), name)
	}
	w.WriteHeader(http.StatusNotModified)
}

// Selective reports whether a request asks for a range, or has a precondition that could end in 412.
func Selective(header http.Header) bool {
	return header["Range"] != nil || header["If-Match"] != nil || header["If-Unmodified-Since"] != nil
}
