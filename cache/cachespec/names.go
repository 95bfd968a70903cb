package cachespec

import (
	"crypto/sha256"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// foreignPattern matches the wildcards of routers other than http.ServeMux, and a query.
var foreignPattern = regexp.MustCompile(`\*|\?|/:\w`)

// register makes a definition the entry for one of its names.
func (c *compiler) register(name string, d *definition, identity string) {
	add := func(names map[string]*entry, key, name string) *entry {
		if other := names[key]; other != nil && other.definition != d {
			if d.class == ClassCommand {
				c.warn(d.origin, "%s already has an entry%s, which counts in place of this one; merge the two", name, other.origin.place())
				return other
			}
			c.warn(d.origin, "%s already has an entry%s, which this one replaces; merge the two", name, other.origin.place())
		}
		sum := sha256.Sum256([]byte(name + "\x00" + identity))
		names[key] = &entry{definition: d, name: name, keyPrefix: string(sum[:12])}
		return names[key]
	}
	class := className(name)
	switch u, err := url.Parse(name); {
	case d.class == ClassCommand:
		add(c.commands, class, class)
	case d.class == ClassJAXRPCClient:
		if isPattern(name) || strings.ContainsAny(name, "*?") {
			c.warn(d.origin, "the name %s is matched exactly and without a query, and is not a pattern; give the endpoint's URL or path", name)
		}
		if err == nil && u.Host != "" {
			add(c.endpoints, endpointName(u), name)
		} else {
			add(c.endpoints, "/"+strings.TrimPrefix(name, "/"), name)
		}
	case c.routes.classes[class]:
		e := add(c.handlers, class, c.routes.root+"/"+class+".class")
		if !slices.Contains(slices.Collect(maps.Values(c.routes.prefixes)), class) {
			c.checkPathInfo(e, false)
		}
	case strings.HasSuffix(name, ".class"):
		c.warn(d.origin, "no path leads to the class %s, so the entry never caches or invalidates; map a URL pattern to it in Config.Servlets", class)
	case isPattern(name) && c.isValidPattern(name, d):
		patterns := c.routes.patterns(name)
		for _, text := range slices.Sorted(maps.Keys(patterns)) {
			if c.patterns[text] == nil {
				if err := handle(c.mux, text); err != nil {
					c.fail(d.origin, "the pattern %s conflicts with an earlier one; make one of them more specific: %v", text, err)
					continue
				}
			}
			c.checkPattern(add(c.patterns, text, text), patterns[text])
		}
	default:
		if !isPattern(name) && foreignPattern.MatchString(name) {
			c.warn(d.origin, "the name %s is matched exactly and without a query, and is not a pattern; write one like /products/{id} or /files/{path...}", name)
		}
		paths := c.routes.paths(name)
		hasPathInfo := slices.ContainsFunc(paths, func(path string) bool { return c.routes.find(path).pathInfo != "" })
		for _, path := range paths {
			if e := add(c.paths, path, path); !hasPathInfo {
				c.checkPathInfo(e, true)
			}
		}
	}
}

func (c *compiler) isValidPattern(name string, d *definition) bool {
	for text := range c.routes.patterns(name) {
		if err := handle(http.NewServeMux(), text); err != nil {
			c.warn(d.origin, "the name %s is matched exactly, and is not a pattern (%v); write one like /products/{id}", name, err)
			return false
		}
	}
	return true
}

// checkPattern gives an entry its pattern, and warns of what cannot take effect under it.
func (c *compiler) checkPattern(e *entry, p *pattern) {
	if e.pattern = p; p.depth < 0 {
		c.checkPathInfo(e, false)
	}
	for _, rule := range e.cacheRules {
		if p.method != "" && p.method != http.MethodGet && p.method != http.MethodHead && rule.whyPost == "" && !rule.properties.DoNotCache {
			c.warn(rule.origin, "the rule does not ask to answer %s from the cache, so it never caches; if those requests change nothing, add a requestType component", p.method)
		}
	}
}
