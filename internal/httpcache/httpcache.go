// Package httpcache holds what HTTP says about caching (RFC 9110 and 9111), and reads the parts of a request
// that a cache keys on.
package httpcache

import (
	"iter"
	"net/http"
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
