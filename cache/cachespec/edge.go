package cachespec

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/httpcache"
)

const (
	surrogateControl = "Surrogate-Control"
	// alternateParameter tells the handler at an alternate_url which fragment is wanted.
	alternateParameter = "dynacache_alturl"
	// edgeLifetime is given to a page with no timeout.
	edgeLifetime = 24 * time.Hour
	// maxSurrogateBytes keeps the header within what proxies accept.
	maxSurrogateBytes = 8000
)

// capability is the version of ESI that the request's surrogate speaks.
type capability string

const (
	noESI     capability = ""
	esi10     capability = "ESI/1.0"
	esi10Plus capability = "ESI/1.0+"
)

// capabilities has the longer of two names that begin alike first.
var capabilities = []capability{esi10Plus, esi10, "ESI/0.9+", "ESI/0.8"}

func capabilityOf(header http.Header) capability {
	for _, offer := range header["Surrogate-Capability"] {
		for _, c := range capabilities {
			if strings.Contains(offer, string(c)) {
				return c
			}
		}
	}
	return noESI
}

// edgeRule is a cache-id rule as a cache in front of this one must see it.
type edgeRule struct {
	// possible says that the rule, and each before it, reads only what that cache can see.
	possible bool
	// vary holds the request headers that they read.
	vary []string
	// cacheID spells the rule out for WebSphere's own ESI processor. It is empty if that cannot be done.
	cacheID string
}

func (c *compiler) edgeRules(d *definition) {
	edge := edgeRule{possible: d.class == ClassServlet || d.class == ClassStatic}
	for _, rule := range d.cacheRules {
		edge.possible = edge.possible && rule.generateID == nil && rule.obstacle == nil
		edge.vary = slices.Clone(edge.vary)
		for _, k := range rule.components {
			switch k.Type {
			case TypeParameter, TypePathInfo, TypeServletPath, TypeRequestType:
			case TypeCookie:
				edge.vary = append(edge.vary, "Cookie")
			case TypeLocale:
				edge.vary = append(edge.vary, "Accept-Language")
			case TypeHeader:
				edge.vary = append(edge.vary, k.header)
			default:
				edge.possible = false
			}
		}
		edge.vary, edge.cacheID = distinct(edge.vary), ""
		if rule.position == 0 { // a later rule's components would also match the requests of an earlier one
			edge.cacheID = edgeCacheID(rule)
		}
		rule.edge = edge
		if !edge.possible && (rule.properties.EdgeCacheable || rule.properties.ExternalCache != "") && d.class != ClassCommand && d.class != ClassJAXRPCClient {
			c.warn(rule.origin, "this rule or one before it reads what a cache in front cannot see, so its pages are cached here only; "+
				"key on parameters, cookies and headers alone, or remove EdgeCacheable and ExternalCache")
		}
	}
}

func edgeCacheID(rule *cacheRule) string {
	var groups [3][]string
	for _, k := range rule.components {
		group := slices.Index([]ComponentType{TypeParameter, TypeCookie, TypeHeader}, k.Type)
		if k.Type == TypePathInfo || k.Type == TypeServletPath {
			continue // the edge keys on the path anyway
		}
		unsafe := func(text string) bool { return url.QueryEscape(text) != text }
		if group < 0 || len(k.NotValues)+len(k.Ranges)+len(k.NotRanges)+len(k.Chain) > 0 || unsafe(k.ID) || slices.ContainsFunc(k.Values, unsafe) {
			return ""
		}
		item := k.ID
		if k.IgnoreValue {
			item = "<" + item + ">"
		}
		if len(k.Values) > 0 {
			item += "{" + strings.Join(k.Values, " ") + "}"
		}
		if k.Optional {
			item = "[" + item + "]"
		}
		groups[group] = append(groups[group], item)
	}
	return fmt.Sprintf("(%s,%s,%s)", strings.Join(groups[0], " "), strings.Join(groups[1], " "), strings.Join(groups[2], " "))
}

// edgeTag returns the tag that leaves a fragment to the edge, or "" if it must be written here.
func (x *exchange) edgeTag() string {
	visit, rule, u := x.includer.visit, x.match.rule, x.request.URL
	if x.capability != esi10 && x.capability != esi10Plus || x.entry == nil || x.match.refusal != nil ||
		!rule.properties.EdgeCacheable || !rule.edge.possible || visit.recorder.isSent() {
		return ""
	}
	if asked, _, _, _ := httpcache.Query(u.RawQuery, alternateParameter); asked == u.Path {
		return "" // the edge has come for it
	}
	source := u.RequestURI()
	if alternate := rule.properties.AlternateURL; alternate != "" {
		path, query, _ := strings.Cut(alternate, "?")
		if !strings.Contains(path, "://") {
			path = slices.MinFunc(x.rules.routes.paths(path), func(a, b string) int { return len(a) - len(b) })
		}
		source = path + "?" + overlay(alternateParameter+"="+url.QueryEscape(u.Path), overlay(query, u.RawQuery))
	}
	visit.hasTags.Store(true)
	return `<esi:include src="` + html.EscapeString(source) + `"/>`
}

// instructEdge tells a cache in front whether it may keep the response, which it may only if it is the
// offered page.
func (x *exchange) instructEdge(header http.Header, offered *result, hasTags bool) {
	merged := httpcache.Canonical(header)
	var directives []string
	if own := merged[surrogateControl]; httpcache.Personal(merged) {
		// Surrogate-Control overrides Cache-Control there, and a cookie alone does not stop a cache.
		directives = []string{"no-store"}
		for directive := range httpcache.Elements(own) {
			if strings.HasPrefix(directive, "content=") {
				directives = append(directives, directive)
			}
		}
	} else if len(own) > 0 {
		directives = slices.Clone(own)
	} else if merged["Location"] != nil {
		return
	} else if directives = x.edgeDirectives(offered, httpcache.Age(merged), hasTags); directives == nil {
		directives = []string{"no-store"}
	} else {
		listed := httpcache.Vary(http.Header{"Vary": merged["Vary"]}) // without those that are only implied
		for _, name := range slices.Concat(x.match.rule.edge.vary, offered.trace().vary) {
			if !slices.Contains(listed, name) {
				header.Add("Vary", name)
				listed = append(listed, name)
			}
		}
	}
	if hasTags && !strings.Contains(strings.Join(directives, ""), "content=") {
		directives = append(directives, `content="`+string(x.capability)+`"`)
	}
	httpcache.Set(header, surrogateControl, strings.Join(directives, ", "))
}

func (x *exchange) edgeDirectives(page *result, age time.Duration, hasTags bool) []string {
	if page == nil || !page.External && (!page.Edge || x.capability == noESI) || !x.match.rule.edge.possible || x.method != http.MethodGet {
		return nil
	}
	life := edgeLifetime
	if !page.Expires.IsZero() {
		life = max(time.Until(page.Expires), 0)
	}
	// The edge takes the response's Age off max-age. Age is rounded down, so what is left is rounded up.
	directives := []string{"max-age=" + strconv.FormatInt(int64((age+life+time.Second-1)/time.Second), 10)}
	// Tags carry the page's whole query, so a page that has them is keyed by its whole URL. So is one whose
	// parameters may come from its path.
	if cacheID := x.match.rule.edge.cacheID; cacheID != "" && x.capability != noESI && x.capability != esi10 && !hasTags && len(page.Vary) == 0 && x.entry.pattern == nil {
		directives = append(directives, `cacheid="`+cacheID+`"`)
	}
	size := 0
	for _, id := range page.IDs {
		directive := `depid="` + escapeID(id) + `"`
		if size += len(directive); size > maxSurrogateBytes {
			return nil // without all its ids the page could not be purged
		}
		directives = append(directives, directive)
	}
	return directives
}

// escapeID percent-encodes the bytes of an id that a quoted header value cannot safely hold.
func escapeID(id string) string {
	var escaped strings.Builder
	for _, b := range []byte(id) {
		if b <= ' ' || b > '~' || strings.IndexByte(`"\%,;`, b) >= 0 {
			fmt.Fprintf(&escaped, "%%%02X", b)
		} else {
			escaped.WriteByte(b)
		}
	}
	return escaped.String()
}
