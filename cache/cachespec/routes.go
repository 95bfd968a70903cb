package cachespec

import (
	"path"
	"strings"
)

// routes finds the servlet that a container would give a path to. Each map leads to a class name.
type routes struct {
	root                        string // empty, or with a leading slash and no trailing one
	exact, prefixes, extensions map[string]string
	fallback                    string
	classes                     map[string]bool
}

type route struct{ class, servletPath, pathInfo string }

func newRoutes(config *Config, f *findings) *routes {
	r := &routes{
		root:  strings.TrimSuffix("/"+strings.Trim(config.ContextRoot, "/"), "/"),
		exact: map[string]string{}, prefixes: map[string]string{}, extensions: map[string]string{}, classes: map[string]bool{},
	}
	for pattern, class := range config.Servlets {
		class = className(class)
		r.classes[class] = true
		switch prefix := strings.TrimSuffix(pattern, "/*"); {
		case pattern == "/":
			r.fallback = class
		case strings.HasPrefix(pattern, "*."):
			r.extensions[pattern[1:]] = class
		case !strings.HasPrefix(pattern, "/") || strings.Contains(prefix, "*"):
			f.fail(origin{}, "%q in Config.Servlets is not a URL pattern; write it like /cart, /store/* or *.do", pattern)
		case prefix != pattern:
			r.prefixes[prefix] = class
		default:
			r.exact[pattern] = class
		}
	}
	return r
}

func className(name string) string {
	return strings.TrimSuffix(strings.TrimPrefix(name, "/"), ".class")
}

// within returns a path relative to the context root.
func (r *routes) within(full string) (relative string, ok bool) {
	relative, ok = strings.CutPrefix(full, r.root)
	return relative, ok && (relative == "" || relative[0] == '/')
}

func (r *routes) find(full string) route {
	relative, ok := r.within(full)
	if !ok {
		return route{servletPath: full}
	}
	if class, ok := r.exact[relative]; ok {
		return route{class, relative, ""}
	}
	for end := len(relative); end >= 0 && len(r.prefixes) > 0; end = strings.LastIndexByte(relative[:end], '/') {
		if class, ok := r.prefixes[relative[:end]]; ok {
			return route{class, relative[:end], relative[end:]}
		}
	}
	if class, ok := r.extensions[path.Ext(relative)]; ok {
		return route{class, relative, ""}
	}
	return route{r.fallback, relative, ""}
}

// paths returns the paths that a name may stand for. A file meant for a whole server spells out the
// context root, and may put a virtual host before it.
func (r *routes) paths(name string) []string {
	if host, rest, ok := strings.Cut(name, ":/"); ok && !strings.Contains(host, "/") {
		name = rest
	}
	name = "/" + strings.TrimLeft(name, "/")
	if _, ok := r.within(name); ok && r.root != "" {
		return []string{r.root + name, name}
	}
	return []string{r.root + name}
}
