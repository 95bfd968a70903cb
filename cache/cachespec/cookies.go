package cachespec

import (
	"context"
	"hash/maphash"
	"net/http"
	"slices"

	"github.com/xacache/xacache/internal/httpcache"
	"github.com/xacache/xacache/internal/httpwrap"
	"github.com/xacache/xacache/xa"
)

// A response that gives a visitor a cookie often has its value in the body too, as with a CSRF token. If the
// response also depends on the request's cookies, it is stored for requests that lack the cookie, and the next
// new visitor would get the first one's token. So it is not stored.
var errNewCookie = refusal("the response depends on cookies, and sets one that is not replayed")

var (
	errCookieUnknown = refusal("an outer handler may yet set a cookie")
	cookielessSeed   = maphash.MakeSeed()
)

// keepUnlessCookieFollows stores a page that depends on cookies, and whose handler left it with that header.
// Session middleware often sets its cookie only when the header passes through it.
func (g *rendering) keepUnlessCookieFollows(ctx context.Context, made *result, header http.Header) {
	known, missing := cookieNames(header), g.missingCookies
	follows := func(sent http.Header) bool {
		names := cookieNames(sent)
		for _, name := range known {
			if i := slices.Index(names, name); i >= 0 {
				names = slices.Delete(names, i, i+1)
			}
		}
		return slices.ContainsFunc(names, func(name string) bool { return made.variesByCookie() || missing.has(name) })
	}

	// A held header passes only after the commit has stored the page. So the last response speaks for this one.
	if hold := httpwrap.HoldOf(ctx); hold != nil && hold.Wrapped {
		p, into, key := g.exchange.policy, g.fill.into, g.fill.key
		sum := maphash.String(cookielessSeed, made.variantKey(key, g.exchange.request.Header))
		last := &p.cookieless[sum%uint64(len(p.cookieless))]
		trusted := last.Load() == sum
		hold.Then(func(sent http.Header) {
			switch {
			case sent == nil:
			case !follows(sent):
				last.Store(sum)
			case trusted:
				last.CompareAndSwap(sum, 0)
				ctx := xa.NewContext(context.WithoutCancel(ctx), nil)
				if _, err := into.Remove(ctx, key); err != nil {
					p.complain(ctx, "cachespec: a page that set a cookie could not be removed", err)
				}
			}
		})
		if !trusted {
			g.fill.decline(finished) // a waiter's response may be stored
			g.fill, g.refusal = nil, errCookieUnknown
			return
		}
	}
	g.recorder.headerSent = func() {
		if follows(g.recorder.Header()) {
			g.refuse(errNewCookie)
		}
		g.keep(ctx, made)
	}
}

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
