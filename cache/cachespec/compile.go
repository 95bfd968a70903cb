package cachespec

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/xacache/xacache/cache"
)

const (
	maxPriority = 16

	// These say what becomes of a cache-id, a dependency id, an invalidation and an entry that cannot work as written.
	neverCaches       = "its rule never caches"
	neverStores       = "a result that might have this id is never cached"
	invalidatesWidely = "its rule invalidates all that it might have"
	entryNeverCaches  = "the entry never caches"

	// responseRules is part of every HTTP key. It changes when a response that was once stored would be refused
	// or stored differently, so that none from an earlier release is served from a disk or another replica.
	responseRules = "2"

	classPortlet Class = "portlet"
)

var (
	classes = []Class{ClassServlet, ClassStatic, ClassWebService, ClassJAXRPCClient, ClassCommand, classPortlet}

	commandTypes = []ComponentType{TypeMethod, TypeField}
	messageTypes = []ComponentType{TypeParameter, TypeParameterList, TypeHeader, TypeCookie, TypeLocale, TypeRequestType}
	serverTypes  = []ComponentType{TypeSession, TypeSessionID, TypeAttribute, TypeTilesAttribute, TypePathInfo, TypeServletPath}
	soapTypes    = []ComponentType{
		TypeSOAPEnvelope, TypeSOAPAction, TypeSOAPHeaderEntry, TypeServiceOperation, TypeServiceOperationParameter, TypeOperation, TypePart,
	}
	componentTypes = slices.Concat(commandTypes, messageTypes, serverTypes, soapTypes)

	typesOfClass = map[Class][]ComponentType{
		ClassCommand:      commandTypes,
		ClassServlet:      slices.Concat(messageTypes, serverTypes),
		ClassStatic:       slices.Concat(messageTypes, serverTypes),
		ClassWebService:   slices.Concat(messageTypes, serverTypes, soapTypes),
		ClassJAXRPCClient: slices.Concat(messageTypes, soapTypes),
	}
	// listTypes are those whose value can be a list.
	listTypes      = []ComponentType{TypeMethod, TypeField, TypeAttribute, TypeTilesAttribute, TypeSession, TypeParameter, TypeParameterList, TypeHeader}
	typesWithoutID = []ComponentType{
		TypeSessionID, TypePathInfo, TypeServletPath, TypeLocale, TypeRequestType, TypeSOAPEnvelope, TypeSOAPAction, TypeServiceOperation, TypeOperation,
	}
)

// Check returns the warnings that [New] would log, and the [*Error] with which it would refuse the policy.
func Check(spec *Spec, config Config) (warnings []Problem, err error) {
	rules, err := compile(spec, config.withDefaults())
	return rules.warnings, err
}

type compiler struct {
	findings
	*rules
	// effect is what an obstacle does to the rule that is being compiled.
	effect string
}

// compile returns rules even with an error, for the sake of their warnings.
func compile(spec *Spec, config *Config) (*rules, error) {
	c := &compiler{rules: &rules{
		config: config,
		paths:  map[string]*entry{}, handlers: map[string]*entry{}, endpoints: map[string]*entry{}, commands: map[string]*entry{},
		patterns: map[string]*entry{}, mux: http.NewServeMux(), below: map[string]*entry{}, attributes: map[string]*attributeUse{},
	}}
	if spec == nil {
		return c.rules, errors.New("cachespec: the Spec is nil; check the error of Load or Parse")
	}
	if config.MaxRequestBytes < 0 || config.MaxResponseBytes < 0 || config.MaxWait < 0 {
		c.fail(origin{}, "Config has a negative limit or wait; use zero for the default")
	}
	c.routes = newRoutes(config, &c.findings)
	for i, e := range spec.Entries {
		errorsBefore, warningsBefore := len(c.errors), len(c.findings.warnings)
		c.entry(e)
		if e.origin.line == 0 { // a Go value, which only its place can identify
			for _, problems := range [][]Problem{c.errors[errorsBefore:], c.findings.warnings[warningsBefore:]} {
				for j := range problems {
					problems[j].Message = fmt.Sprintf("Entries[%d] %q: %s", i, e.Names, problems[j].Message)
				}
			}
		}
	}
	c.rules.warnings = inOrder(slices.Concat(spec.notes, c.findings.warnings))
	return c.rules, c.err()
}

// checkIdentity reports whether an entry has a known class and proper names.
func checkIdentity(f *findings, e *Entry, classAt origin) bool {
	before := len(f.errors)
	if e.Class == "" {
		f.fail(classAt, "the entry has no class; add one, such as <class>servlet</class>")
	} else if !slices.Contains(classes, e.Class) {
		f.fail(classAt, "the class %.40q is unknown; use servlet, static, webservice, JAXRPCClient or command", e.Class)
	}
	if len(e.Names) == 0 || slices.Contains(e.Names, "") {
		f.fail(e.origin, "the entry lacks a name; give the path or class that it is for, such as <name>/product</name>")
	}
	return len(f.errors) == before
}

func (c *compiler) entry(e Entry) {
	e.Class, _ = canonical(e.Class, classes)
	if !checkIdentity(&c.findings, &e, e.origin) {
		return
	}
	if e.Class == classPortlet {
		c.warn(e.origin, "%s is a portlet, which Go does not have, so the entry never caches or invalidates; serve it as a servlet fragment", e.Names[0])
		return
	}
	d := &definition{origin: e.origin, class: e.Class, instance: e.Instance, skipAttribute: e.SkipCacheAttribute, obstacle: e.origin.obstacle()}
	d.properties = c.properties(e.Properties, d, e.origin, nil)
	c.effect = neverCaches
	for position, id := range e.CacheIDs {
		if slices.ContainsFunc(e.CacheIDs[:position], func(id CacheID) bool { return len(id.Components) == 0 && id.IDGenerator == "" }) {
			c.warn(id.origin, "this rule is never tried, since an earlier one has no components and always passes; put that one last")
		}
		rule := c.cacheRule(id, d, &e.Properties)
		rule.position = position
		d.cacheRules = append(d.cacheRules, rule)
		for _, component := range rule.components {
			if component.isPersonal() {
				d.personal = append(d.personal, component)
			}
		}
	}
	c.edgeRules(d)
	c.effect = neverStores
	for _, rule := range e.Dependencies {
		if rule.Generator != "" {
			c.fail(rule.origin, "a dependency id cannot have a generator; add ids in a metadata generator")
		}
		d.dependencies = append(d.dependencies, c.idRule(rule, d))
	}
	c.effect = invalidatesWidely
	for _, rule := range e.Invalidations {
		d.invalidations = append(d.invalidations, c.idRule(rule, d))
	}

	names := e.Names
	e.Names = nil
	text, _ := json.Marshal(e) // strings, numbers and booleans cannot fail
	application := cmp.Or(e.Properties.ApplicationName, c.config.Application)
	identity := fmt.Sprintf("%q%t%t%s%s", application, c.config.IgnoreVary, c.config.IgnoreAuthorization, text, e.origin.defect)
	if e.Class != ClassCommand {
		identity += responseRules
	}
	for _, name := range names {
		c.register(name, d, identity)
	}
}

func (o origin) place() string {
	switch {
	case o.file != "":
		return fmt.Sprintf(" at %s:%d", o.file, o.line)
	case o.line > 0:
		return fmt.Sprintf(" at line %d", o.line)
	}
	return ""
}

func (o origin) obstacle() error {
	if o.defect == "" {
		return nil
	}
	return errors.New(o.defect)
}

// obstruct warns of what keeps a rule from working, and returns it.
func (c *compiler) obstruct(at origin, remedy, format string, args ...any) error {
	obstacle := fmt.Errorf(format, args...)
	c.warn(at, "%v, so %s; %s", obstacle, c.effect, remedy)
	return obstacle
}

func (c *compiler) cacheRule(id CacheID, d *definition, inherited *Properties) *cacheRule {
	rule := &cacheRule{origin: id.origin, properties: d.properties, obstacle: id.origin.obstacle()}
	if id.Properties != nil {
		rule.properties = c.properties(*id.Properties, d, id.origin, inherited)
	}
	if id.Priority > maxPriority {
		c.warn(id.origin, "the priority %d counts as %d, which is the highest; lower it", id.Priority, maxPriority)
	}
	rule.metadata = Metadata{
		Timeout: id.Timeout, Inactivity: id.Inactivity, Priority: min(max(id.Priority, 1), maxPriority),
		MemoryOnly: rule.properties.MemoryOnly, EdgeCacheable: rule.properties.EdgeCacheable, ExternalCache: rule.properties.ExternalCache,
		Sharing: rule.properties.Sharing,
	}
	for _, component := range id.Components {
		rule.components = append(rule.components, c.component(component, d))
	}
	rule.whyPost = whyPost(d.class, rule)
	if rule.generateID = c.config.IDGenerators[id.IDGenerator]; rule.generateID == nil && id.IDGenerator != "" {
		rule.obstacle = c.obstruct(id.origin, "add it to Config.IDGenerators", "the id generator %s is not registered", id.IDGenerator)
	}
	if rule.describe = c.config.MetadataGenerators[id.MetadataGenerator]; rule.describe == nil && id.MetadataGenerator != "" {
		rule.obstacle = c.obstruct(id.origin, "add it to Config.MetadataGenerators", "the metadata generator %s is not registered", id.MetadataGenerator)
	}
	return rule
}

func (c *compiler) idRule(source IDRule, d *definition) *idRule {
	rule := &idRule{base: source.Base, obstacle: source.origin.obstacle()}
	for _, component := range source.Components {
		rule.components = append(rule.components, c.component(component, d))
	}
	if rule.generate = c.config.InvalidationGenerators[source.Generator]; rule.generate == nil && source.Generator != "" {
		rule.obstacle = fmt.Errorf("the invalidation generator %s is not registered", source.Generator)
		d.obstacle = rule.obstacle
		c.warn(source.origin, "%v, so the entry never caches, and its calls invalidate all that the generator might; "+
			"add it to Config.InvalidationGenerators", rule.obstacle)
	}
	return rule
}

func (c *compiler) component(source Component, d *definition) *component {
	source.Type, _ = canonical(source.Type, componentTypes)
	source.Values, source.NotValues = slices.Clone(source.Values), slices.Clone(source.NotValues)
	source.Ranges, source.NotRanges = slices.Clone(source.Ranges), slices.Clone(source.NotRanges)
	source.Chain = slices.Clone(source.Chain)
	if source.Index != nil {
		source.Index = new(*source.Index)
	}
	k := &component{Component: source, label: cmp.Or(source.ID, string(source.Type))}
	if k.ID == "" && k.Type == TypePathInfo {
		k.label = "pathinfo" // as nearly every file spells it
	}
	if k.Type == TypeHeader {
		k.header = http.CanonicalHeaderKey(k.ID)
	}
	k.secret = k.Type == TypeSessionID || k.header == "Authorization"
	k.obstacle = cmp.Or(k.origin.obstacle(), c.componentObstacle(k, d.class), c.ignoredParts(k))
	if (k.Type == TypeAttribute || k.Type == TypeTilesAttribute) && !k.Optional && k.obstacle == nil {
		k.required = c.requireAttribute(k)
	}
	d.components = append(d.components, k)
	return k
}

// ignoredParts warns of what the component's type has no use for. It is an obstacle only where it would leave
// an id that differs from the one that was meant.
func (c *compiler) ignoredParts(k *component) error {
	if !slices.Contains(listTypes, k.Type) || k.ID == "*" {
		if k.Index != nil || k.MultipleIDs {
			c.warn(k.origin, "<index> and multipleIDs are ignored here, since this %s component has a single value; remove them", k.Type)
		}
	} else if k.MultipleIDs && c.effect == neverCaches {
		c.warn(k.origin, "multipleIDs is ignored in a <cache-id>, which has one id; put it in a <dependency-id>")
	}
	if len(k.Chain) == 0 || !slices.Contains([]ComponentType{TypeParameter, TypeParameterList, TypeHeader}, k.Type) {
		return nil
	}
	k.Chain = nil
	if c.effect != neverCaches || k.filters() {
		return c.obstruct(k.origin, "remove them", "<method> and <field> are ignored in a %s component", k.Type)
	}
	c.warn(k.origin, "<method> and <field> are ignored in a %s component; remove them", k.Type)
	return nil
}

func (c *compiler) componentObstacle(k *component, class Class) error {
	for _, r := range slices.Concat(k.Ranges, k.NotRanges) {
		if r.Low > r.High {
			return c.obstruct(k.origin, "swap low and high", "the range from %d to %d is empty", r.Low, r.High)
		}
	}
	switch valid := typesOfClass[class]; {
	case !slices.Contains(valid, k.Type):
		return c.obstruct(k.origin, suggest(k.Type, valid), "a %s entry has no component type %.40q", class, k.Type)
	case k.ID == "" && !slices.Contains(typesWithoutID, k.Type):
		return c.obstruct(k.origin, `add id="..."`, "the %s component has no id", k.Type)
	case k.Type == TypeSession && c.config.Session == nil:
		return c.obstruct(k.origin, "set Config.Session", "the session value %q cannot be read", k.ID)
	case k.Type == TypeSessionID && c.config.SessionID == nil:
		return c.obstruct(k.origin, "set Config.SessionID", "the sessionId cannot be read")
	}
	return nil
}

// properties returns a copy of p, and warns of what it adds to the inherited ones and cannot take effect.
func (c *compiler) properties(p Properties, d *definition, at origin, inherited *Properties) Properties {
	if p.Sharing > cache.PushPull {
		c.fail(at, "%d is not a sharing policy; use a constant of package cache", p.Sharing)
	}
	var known []string
	if inherited != nil {
		known = c.propertyWarnings(*inherited, d.class)
		if p.DelayInvalidations != inherited.DelayInvalidations || p.ApplicationName != inherited.ApplicationName {
			c.warn(at, "delay-invalidations and ApplicationName are ignored in a <cache-id>; move them to the <cache-entry>")
		}
	}
	for _, warning := range c.propertyWarnings(p, d.class) {
		if !slices.Contains(known, warning) {
			c.warn(at, "%s", warning)
		}
	}
	p.StoreCookies.Except, p.DropAttributes.Except = slices.Clone(p.StoreCookies.Except), slices.Clone(p.DropAttributes.Except)
	var fragments []string
	for _, name := range p.ConsumeSubfragments.Except {
		fragments = append(append(fragments, className(name)), c.routes.paths(name)...)
		if isPattern(name) {
			fragments = slices.AppendSeq(fragments, maps.Keys(c.routes.patterns(name)))
		}
	}
	p.ConsumeSubfragments.Except = fragments
	return p
}

func (c *compiler) propertyWarnings(p Properties, class Class) (warnings []string) {
	warnIf := func(condition bool, format string, args ...any) {
		if condition {
			warnings = append(warnings, fmt.Sprintf(format, args...))
		}
	}
	warnIf(p.DelayInvalidations && class != ClassCommand, "delay-invalidations is ignored, since only commands have it; remove it")
	if class == ClassCommand || class == ClassJAXRPCClient {
		warnIf(p.EdgeCacheable || p.AlternateURL != "" || p.ExternalCache != "" || p.ConsumeSubfragments.any() || p.DoNotConsume,
			"the properties of fragments and edge caches are ignored in a %s entry; remove them", class)
		return warnings
	}
	warnIf(p.AlternateURL != "" && !p.EdgeCacheable, "alternate_url is ignored without EdgeCacheable; set that too")
	warnIf(p.ExternalCache != "" && c.config.ExternalCaches[p.ExternalCache] == nil,
		"the external cache %s is not registered, so it is not offered the page; add it to Config.ExternalCaches", p.ExternalCache)
	warnIf(p.StoreCookies.All, "store-cookies is true, so the cookies set for one client are replayed to all; "+
		"unless that is meant, set it to false, and name the harmless ones in <exclude>")
	return warnings
}
