package cachespec

import (
	"net/http"
	"slices"

	"github.com/xacache/xacache/internal/httpcache"
)

// A response that gives a visitor a cookie often has its value in the body too, as with a CSRF token. If the
// response also depends on the request's cookies, it is stored for requests that lack the cookie, and the next
// new visitor would get the first one's token. So it is not stored.
var errNewCookie = refusal("the response depends on cookies, and sets one that is not replayed")

// cookieNames returns the names of the cookies that a response header sets.
func cookieNames(header http.Header) (names []string) {
	for _, line := range httpcache.Canonical(header)["Set-Cookie"] {
		names = append(names, httpcache.CookieName(line))
	}
	return names
}

// unreplayedCookies returns the names of the cookies that a response sets and its stored header does not.
func unreplayedCookies(header http.Header, stored []field) (names []string) {
	for _, line := range httpcache.Canonical(header)["Set-Cookie"] {
		if !slices.ContainsFunc(stored, func(f field) bool { return slices.Contains(f.Values, line) }) {
			names = append(names, httpcache.CookieName(line))
		}
	}
	return names
}

// missingCookies selects the cookies whose absence led the request to its rule and key. Any cookie may hold a session.
func (s *subject) missingCookies(e *entry, matched *cacheRule) (missing Selection) {
	for _, rule := range e.cacheRules[:matched.position+1] {
		for _, c := range rule.components {
			if c.Type != TypeCookie && c.Type != TypeSession && c.Type != TypeSessionID && c.header != "Cookie" {
				continue
			}
			switch v, _ := s.read(c); { // a value that cannot be read counts as absent
			case v.present:
			case c.Type == TypeCookie:
				missing.Except = append(missing.Except, c.ID)
			default:
				return Selection{All: true}
			}
		}
	}
	return missing
}

func (r *result) variesByCookie() bool {
	return slices.ContainsFunc(r.Vary, func(f field) bool { return f.Name == "Cookie" })
}
