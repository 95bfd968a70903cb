package cachespec

import (
	"time"

	"github.com/xacache/xacache/cache"
)

// Spec is a caching policy as written: what [Load] and [Parse] read from cachespec.xml, or the same as Go values.
type Spec struct {
	Entries []Entry

	notes []Problem // the warnings that only the text could show
}

// Entry is a <cache-entry>: the policy for a page, a file, a service or a command.
type Entry struct {
	Class Class
	// Names are paths, http.ServeMux patterns, handler class names, endpoint URLs or command names, as the class
	// requires. A parameter component reads the pattern's wildcard of the same name.
	Names []string
	// Instance is the <cache-instance> that holds the entry's results. Empty is the default one.
	Instance string
	// SkipCacheAttribute names a request attribute whose presence turns caching off for that request.
	SkipCacheAttribute string

	Properties Properties

	// CacheIDs are tried in order, and the first that passes decides. If none does, nothing is cached.
	CacheIDs []CacheID
	// Dependencies give the ids by which a cached result can be invalidated.
	Dependencies []IDRule
	// Invalidations give the ids that a request or a command invalidates.
	Invalidations []IDRule

	origin origin
}

// Class says what kind of thing an entry describes. Its letter case does not matter.
type Class string

// The classes.
const (
	ClassServlet      Class = "servlet"      // a page or fragment behind [Policy.Middleware]
	ClassStatic       Class = "static"       // a file behind [Policy.Middleware]
	ClassWebService   Class = "webservice"   // a SOAP service behind [Policy.Middleware]
	ClassJAXRPCClient Class = "JAXRPCClient" // a SOAP call through [Policy.Transport]
	ClassCommand      Class = "command"      // a function wrapped by [Command]
)

// Properties are the <property> elements and the sharing policy. The zero value has the defaults.
type Properties struct {
	// Sharing is the <sharing-policy>, which matters only in a cluster.
	Sharing cache.Sharing
	// ApplicationName replaces [Config.Application], so that policies can share this entry's results.
	ApplicationName string
	// DoNotCache stores nothing, and keeps a fragment out of the page that includes it.
	DoNotCache bool
	// MemoryOnly is persist-to-disk set to false.
	MemoryOnly bool

	// IgnoreGetPost lets GET and POST share a page.
	IgnoreGetPost bool
	// IgnoreCharEncoding leaves the request's charset out of the id.
	IgnoreCharEncoding bool
	// StoreCookies selects the cookies that are stored, and so replayed to every client.
	StoreCookies Selection

	// ConsumeSubfragments selects, by path or class, the fragments that are stored as part of the page.
	ConsumeSubfragments Selection
	// DoNotConsume keeps a fragment out of the page that includes it.
	DoNotConsume bool
	// DropAttributes selects the request attributes that a hit does not set again. It is the opposite of
	// save-attributes.
	DropAttributes Selection

	// EdgeCacheable lets an ESI processor keep the page, or fetch the fragment by itself.
	EdgeCacheable bool
	// AlternateURL is where an ESI processor fetches the fragment.
	AlternateURL string
	// ExternalCache names one of [Config.ExternalCaches], which may then keep the page.
	ExternalCache string

	// DelayInvalidations applies a command's invalidation rules after it has run, so that they can read its result.
	DelayInvalidations bool
}

// Selection picks names: with All, every name but the exceptions, and otherwise only the exceptions.
type Selection struct {
	All    bool
	Except []string
}

// CacheID is a <cache-id>: a rule that says which calls get the same result, and for how long.
type CacheID struct {
	// Components must all pass. A rule with none always does.
	Components []Component
	// Timeout counts from the start of the call that made the result, and Inactivity from its last use.
	// Zero or less means no limit.
	Timeout, Inactivity time.Duration
	// Priority, from 1 to 16, keeps a result longer in a full cache. Zero means 1.
	Priority int
	// IDGenerator and MetadataGenerator name functions in [Config].
	IDGenerator, MetadataGenerator string
	// Properties, unless nil, replace all of the entry's when this rule passes.
	Properties *Properties

	origin origin
}

// IDRule is a <dependency-id> or an <invalidation>. Its id is the base and then each component's value,
// separated by colons. The two kinds meet where their ids are equal.
type IDRule struct {
	Base       string
	Components []Component
	// Generator names a function in [Config.InvalidationGenerators], whose ids take the place of the rule's own.
	Generator string

	origin origin
}

// Component is a <component>: one value of the request or command, and the test that it must pass.
type Component struct {
	Type ComponentType
	// ID names the parameter, header, method or the like.
	ID string
	// Optional is <required> set to false: an absent value is left out, and does not fail the rule.
	Optional bool
	// IgnoreValue makes the component a test alone.
	IgnoreValue bool
	// MultipleIDs adds a dependency or invalidation id for each item of a list.
	MultipleIDs bool
	// Index picks one item of a list, from zero.
	Index *int
	// Chain holds the nested <method> and <field> names to follow from the value.
	Chain []string

	// With any Values or Ranges, the value must match one. It must match no NotValues or NotRanges.
	Values, NotValues []string
	Ranges, NotRanges []Range

	origin origin
}

// Range is the integers from Low to High, both included.
type Range struct{ Low, High int64 }

// ComponentType says where a component's value comes from. Its letter case does not matter.
type ComponentType string

// The component types of commands.
const (
	TypeMethod ComponentType = "method"
	TypeField  ComponentType = "field"
)

// The component types of HTTP requests.
const (
	TypeParameter      ComponentType = "parameter" // the id * stands for the whole query
	TypeParameterList  ComponentType = "parameter-list"
	TypeHeader         ComponentType = "header"
	TypeCookie         ComponentType = "cookie"
	TypeSession        ComponentType = "session"   // from [Config.Session]
	TypeSessionID      ComponentType = "sessionId" // from [Config.SessionID]
	TypeAttribute      ComponentType = "attribute" // from [SetAttribute]
	TypeTilesAttribute ComponentType = "tiles_attribute"
	TypePathInfo       ComponentType = "pathInfo"    // the path after a prefix in [Config.Servlets]
	TypeServletPath    ComponentType = "servletpath" // the path before that
	TypeLocale         ComponentType = "locale"
	TypeRequestType    ComponentType = "requestType"
)

// The component types of SOAP requests.
const (
	TypeSOAPEnvelope              ComponentType = "SOAPEnvelope" // with the id Hash or Literal
	TypeSOAPAction                ComponentType = "SOAPAction"
	TypeSOAPHeaderEntry           ComponentType = "SOAPHeaderEntry"
	TypeServiceOperation          ComponentType = "serviceOperation"
	TypeServiceOperationParameter ComponentType = "serviceOperationParameter"
	TypeOperation                 ComponentType = "operation"
	TypePart                      ComponentType = "part"
)

// origin is where in a file an element was, if it came from one.
type origin struct {
	file string
	line int
	// defect says what in the element could not be understood, and has been warned of.
	defect string
}
