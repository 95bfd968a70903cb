package cachespec

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// pattern is what an entry needs to know of a name that is an http.ServeMux pattern.
type pattern struct {
	method string
	// wildcards gives the position of each wildcard's segment.
	wildcards map[string]int
	// depth is the number of segments before the subtree, and -1 if the pattern does not end in one.
	depth int
}

// patternKey is registered with the mux, and is the entry's key in rules.patterns.
type patternKey string

func (patternKey) ServeHTTP(http.ResponseWriter, *http.Request) {}

var methodPrefix = regexp.MustCompile(`^[A-Z]+[ \t]+[^ \t/]*/`)

// isPattern reports whether a name has a method or a wildcard. A trailing slash is not enough, because in a
// cachespec.xml the name / is the home page and not the whole site.
func isPattern(name string) bool {
	return strings.Contains(name, "{") || methodPrefix.MatchString(name)
}

// patterns returns the patterns that a name may stand for, as paths does for a plain name.
func (r *routes) patterns(name string) map[string]*pattern {
	var method, host string
	if methodPrefix.MatchString(name) {
		method = strings.Fields(name)[0]
		name = strings.TrimSpace(name[len(method):])
	}
	if first, _, ok := strings.Cut(name, "/"); ok && (strings.Contains(first, ".") || first == "localhost") {
		host, name = first, name[len(first):]
	}
	patterns := map[string]*pattern{}
	paths := r.paths(name)
	if len(paths) > 1 && conflict(paths[0], paths[1]) {
		paths = paths[1:] // it begins with the context root, and is taken as spelling that out
	}
	for _, path := range paths {
		p := &pattern{method: method, wildcards: map[string]int{}, depth: -1}
		segments := strings.Split(path, "/")[1:]
		for i, segment := range segments {
			if strings.HasPrefix(segment, "{") && segment != "{$}" {
				p.wildcards[strings.Trim(segment, "{.}")] = i
			}
		}
		if strings.HasSuffix(path, "/") || strings.HasSuffix(path, "...}") {
			p.depth = len(segments) - 1
		}
		patterns[strings.TrimSpace(method+" "+host+path)] = p
	}
	return patterns
}

func conflict(a, b string) bool {
	mux := http.NewServeMux()
	return handle(mux, a) == nil && handle(mux, b) != nil
}

// handle adds a pattern to a mux, which has no other way to refuse one than a panic.
func handle(mux *http.ServeMux, text string) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			// A conflict's first line gives this file as the place of both patterns.
			lines := strings.Split(fmt.Sprint(cause), "\n")
			err = fmt.Errorf("%s", strings.Join(lines[min(1, len(lines)-1):], " "))
		}
	}()
	mux.Handle(text, patternKey(text))
	return nil
}

func (r *rules) byPattern(request *http.Request) *entry {
	if len(r.patterns) == 0 {
		return nil
	}
	handler, _ := r.mux.Handler(request)
	key, _ := handler.(patternKey) // the mux answers any other request with a redirect or an error
	return r.patterns[string(key)]
}

func (p *pattern) isLiteral() bool { return len(p.wildcards) == 0 && p.depth < 0 }

// value returns what a wildcard matched, as http.Request.PathValue would.
func (p *pattern) value(u *url.URL, name string) (text string, ok bool) {
	if p == nil {
		return "", false
	}
	position, ok := p.wildcards[name]
	if !ok {
		return "", false
	}
	text = strings.TrimPrefix(afterSegments(u.EscapedPath(), position), "/")
	if position != p.depth {
		text, _, _ = strings.Cut(text, "/")
	}
	text, _ = url.PathUnescape(text) // EscapedPath is always valid
	return text, true
}

// afterSegments returns what follows the first n segments of a path, with its leading slash.
func afterSegments(path string, n int) string {
	for range n {
		next := strings.IndexByte(strings.TrimPrefix(path, "/"), '/')
		if next < 0 {
			return ""
		}
		path = path[next+1:]
	}
	return path
}

// route divides the request's path into its servletpath and pathInfo.
func (s *subject) route() route {
	u := s.request.URL
	if p := s.applied.pattern; p != nil && p.depth >= 0 {
		pathInfo, _ := url.PathUnescape(afterSegments(u.EscapedPath(), p.depth)) // EscapedPath is always valid
		servletPath, _ := s.rules.routes.within(strings.TrimSuffix(u.Path, pathInfo))
		return route{servletPath: servletPath, pathInfo: pathInfo}
	}
	return s.rules.routes.find(u.Path)
}

func readsPathInfo(components []*component) bool {
	return slices.ContainsFunc(components, func(c *component) bool { return c.Type == TypePathInfo })
}

// checkPathInfo deals with an entry that reads a pathInfo, under a name whose requests never have one.
func (c *compiler) checkPathInfo(e *entry, isPath bool) {
	if !readsPathInfo(e.components) {
		return
	}
	const remedy = "name a pattern such as /store/{rest...}, or a class that has a prefix such as /store/* in Config.Servlets"
	if !isPath {
		e.noPathInfo = fmt.Errorf("no request for %s has a pathinfo", e.name)
		c.warn(e.origin, "%v, so what reads one never caches, or invalidates all that it might; %s", e.noPathInfo, remedy)
		return
	}
	c.warn(e.origin, "the name %s is an exact path and has no pathinfo, so the paths below it are never cached by this entry; %s", e.name, remedy)

	// Their invalidations still fire, or other entries' pages would be kept for longer than was meant.
	prefix := strings.TrimSuffix(e.name, "/")
	rules := slices.DeleteFunc(slices.Clone(e.invalidations), func(r *idRule) bool { return !readsPathInfo(r.components) })
	if len(rules) > 0 {
		c.below[prefix] = &entry{definition: &definition{invalidations: rules}, pattern: &pattern{depth: strings.Count(prefix, "/")}}
	}
}
