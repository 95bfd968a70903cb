package cachespec

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// rules is a Spec made ready for lookup. It never changes: a reload replaces it.
type rules struct {
	config   *Config
	routes   *routes
	warnings []Problem

	// Each leads from a name to its entry, so the number of entries does not affect a lookup.
	paths, patterns, handlers, endpoints, commands map[string]*entry
	// mux chooses among the patterns.
	mux *http.ServeMux
	// below holds, by path, the invalidation rules that fire for the paths below it.
	below map[string]*entry

	attributes map[string]*attributeUse
	// serving is false in rules that are only being checked or explained.
	serving bool
}

// entry is an Entry under one of its names.
type entry struct {
	*definition
	// name begins each cache id, and is an id of every result.
	name string
	// keyPrefix changes with the definition, so a result is never served under other rules than made it.
	keyPrefix string
	// pattern is nil unless the name is one.
	pattern *pattern
	// noPathInfo says why a pathInfo component cannot be read under this name.
	noPathInfo error
}

// definition is what the names of an Entry share.
type definition struct {
	origin        origin
	class         Class
	instance      string
	skipAttribute string
	properties    Properties
	cacheRules    []*cacheRule
	dependencies  []*idRule
	invalidations []*idRule
	// components are those of all its rules.
	components []*component
	// personal are the components by which the entry tells one user from another.
	personal []*component
	// obstacle says why none of its rules can cache.
	obstacle error

	store *store // nil in rules that are only being checked
}

type cacheRule struct {
	origin     origin
	position   int
	components []*component
	properties Properties
	metadata   Metadata
	generateID func(Call) (string, bool)
	describe   func(Call, *Metadata)
	edge       edgeRule
	// whyPost says how it asks to answer a POST, and is empty if it does not.
	whyPost string
	// obstacle says why it cannot cache. If its components pass, later rules are not tried: they may be
	// meant for other requests than this one.
	obstacle error
}

type idRule struct {
	base       string
	components []*component
	generate   func(Call) []string
	obstacle   error
}

type component struct {
	Component
	// label stands for the component in a cache id.
	label string
	// header is the canonical form of a header's name.
	header string
	// secret keeps the value out of keys and ids, which reach the disk and the edge.
	secret bool
	// required is set for an attribute that is not optional.
	required *attributeUse
	obstacle error
}

// page returns the most specific entry for a request: one for its method and path, for its path, for a
// pattern with wildcards, or for its handler's class.
func (r *rules) page(request *http.Request) *entry {
	exact, matched := r.paths[request.URL.Path], r.byPattern(request)
	switch {
	case matched != nil && (exact == nil || matched.pattern.isLiteral()):
		return matched
	case exact != nil || len(r.handlers) == 0:
		return exact
	}
	return r.handlers[r.routes.find(request.URL.Path).class]
}

func (r *rules) endpoint(u *url.URL) *entry {
	if e := r.endpoints[endpointName(u)]; e != nil {
		return e
	}
	return r.endpoints[u.Path]
}

func endpointName(u *url.URL) string {
	return strings.ToLower(u.Scheme+"://"+u.Host) + "/" + strings.TrimPrefix(u.Path, "/")
}

func (r *rules) entries() (all []*entry) {
	for _, names := range []map[string]*entry{r.paths, r.patterns, r.handlers, r.endpoints, r.commands} {
		for _, e := range names {
			all = append(all, e)
		}
	}
	return all
}

// dependents returns the names of the entries that may have an id that begins with base.
func (r *rules) dependents(base string) (names []string) {
	overlaps := func(other string) bool { return strings.HasPrefix(other, base) || strings.HasPrefix(base, other) }
	for _, e := range r.entries() {
		if len(e.cacheRules) > 0 && overlaps(e.name) ||
			slices.ContainsFunc(e.dependencies, func(d *idRule) bool { return overlaps(d.base) }) ||
			slices.ContainsFunc(e.cacheRules, func(c *cacheRule) bool { return c.describe != nil }) {
			names = append(names, e.name)
		}
	}
	return names
}

func (s Selection) has(names ...string) bool {
	return s.All != slices.ContainsFunc(s.Except, func(except string) bool { return slices.Contains(names, except) })
}

func (s Selection) any() bool { return s.All || len(s.Except) > 0 }

// isPersonal reports whether the component's value belongs to one user.
func (c *component) isPersonal() bool {
	return c.secret || c.Type == TypeCookie || c.Type == TypeSession
}

// distinguishes reports whether the rule tells apart the requests that c does.
func (r *cacheRule) distinguishes(c *component) bool {
	return slices.ContainsFunc(r.components, func(own *component) bool {
		return own.Type == c.Type && own.ID == c.ID && slices.Equal(own.Chain, c.Chain) && (c.IgnoreValue || !own.IgnoreValue)
	})
}
