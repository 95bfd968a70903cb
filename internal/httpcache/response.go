package httpcache

import (
	"errors"
	"iter"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Canonical returns the header with every key in canonical form, which the other functions of this package
// expect. A handler that assigns to the map can use any spelling, and net/http sends it as it is. The result
// may be the header itself, so it is only for reading.
func Canonical(header http.Header) http.Header {
	for name := range header {
		if name == http.CanonicalHeaderKey(name) {
			continue
		}
		merged := make(http.Header, len(header))
		for _, name := range slices.Sorted(maps.Keys(header)) { // the order in which net/http sends them
			key := http.CanonicalHeaderKey(name)
			merged[key] = append(merged[key], header[name]...)
		}
		return merged
	}
	return header
}

// Set replaces a header's values under every spelling of its canonical name.
func Set(header http.Header, name, value string) {
	maps.DeleteFunc(header, func(key string, _ []string) bool { return strings.EqualFold(key, name) })
	header[name] = []string{value}
}

// tokens yields the tokens (RFC 9110, 5.6.2) of a header's values, whatever separates them. A handler that
// writes a semicolon or a space for a comma still means each of them.
func tokens(values ...string) iter.Seq[string] {
	isSeparator := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"'(),/:;<=>?@[\]{}`, r) }
	return func(yield func(string) bool) {
		for _, value := range values {
			for token := range strings.FieldsFuncSeq(value, isSeparator) {
				if !yield(token) {
					return
				}
			}
		}
	}
}

var privateDirectives = []string{"private", "no-store", "no_store", "nostore"}

// private reports whether a list of cache directives forbids a shared cache to store the response.
func private(directives []string) bool {
	for token := range tokens(directives...) {
		if slices.Contains(privateDirectives, strings.ToLower(token)) {
			return true
		}
	}
	return false
}

// Shareable reports whether a response is fit for clients other than the one that asked.
func Shareable(status int, header http.Header) bool {
	return status < http.StatusInternalServerError && !refusesClient(status) && !private(header["Cache-Control"])
}

func refusesClient(status int) bool {
	switch status {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusProxyAuthRequired, http.StatusTooManyRequests:
		return true
	}
	return false
}

// Personal reports whether a response sets a cookie or is private, so that a CDN must not keep it.
func Personal(header http.Header) bool {
	return len(header["Set-Cookie"]) > 0 || private(header["Cache-Control"]) || private(header["Cdn-Cache-Control"])
}

// Whole reports whether a response with that status can stand for the resource, and not for one exchange's
// conditions, range, effects or failings. An unknown status cannot. Refusals and server errors can, if the
// program overrules [Shareable].
func Whole(status int) bool {
	switch status {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent, http.StatusMultiStatus,
		http.StatusMultipleChoices, http.StatusMovedPermanently, http.StatusFound, http.StatusTemporaryRedirect, http.StatusPermanentRedirect,
		http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusGone,
		http.StatusInternalServerError, http.StatusNotImplemented, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	}
	return refusesClient(status)
}

// Vary returns the canonical names of the request headers that a response depends on. An encoded
// response depends on Accept-Encoding whether or not it says so.
func Vary(header http.Header) (names []string) {
	for name := range tokens(header["Vary"]...) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	if len(header["Content-Encoding"]) > 0 {
		names = append(names, "Accept-Encoding")
	}
	return names
}

// neverStored are the response headers that concern one connection, one proxy or one client's credentials.
var neverStored = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization", "Authentication-Info",
}

// Unstored returns the canonical names of the headers that a shared cache must leave out of its copy of a
// response (RFC 9111, 3.1). They include those that Connection, no-cache and private list.
func Unstored(header http.Header) []string {
	names := slices.Clip(neverStored)
	lists := slices.Clip(header["Connection"])
	for _, value := range header["Cache-Control"] {
		for _, directive := range []string{"no-cache", "private"} {
			for _, after := range strings.Split(strings.ToLower(value), directive)[1:] {
				lists = append(lists, argument(after))
			}
		}
	}
	for name := range tokens(lists...) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	return names
}

// argument returns the argument of a directive, given the text after its name.
func argument(text string) string {
	text, ok := strings.CutPrefix(strings.TrimSpace(text), "=")
	if !ok {
		return ""
	}
	text, end := strings.TrimSpace(text), ","
	if strings.HasPrefix(text, `"`) || strings.HasPrefix(text, "'") {
		text, end = text[1:], text[:1]
	}
	text, _, _ = strings.Cut(text, end)
	return text
}

// CookieName returns the name in a value of Set-Cookie.
func CookieName(line string) string {
	name, _, _ := strings.Cut(line, "=")
	return strings.TrimSpace(name)
}

// Age returns how old a response says that it is. As RFC 9111, 5.1 and 1.2.2 ask, the first of several
// values counts, an invalid one is ignored, and one that is too large is capped.
func Age(header http.Header) time.Duration {
	for text := range Elements(header["Age"]) {
		seconds, err := strconv.ParseUint(text, 10, 31)
		if err != nil && !errors.Is(err, strconv.ErrRange) {
			return 0
		}
		return time.Duration(seconds) * time.Second
	}
	return 0
}
