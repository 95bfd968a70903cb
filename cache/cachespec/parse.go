package cachespec

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/xacache/xacache/internal/xmltree"
)

const maxFileBytes = 16 << 20

// Load reads cachespec.xml files, and merges their entries in the order given. A fault in their text is
// an [*Error]. Warnings come from [Check] and [New], which know what the program provides.
func Load(paths ...string) (*Spec, error) {
	if len(paths) == 0 {
		return nil, errors.New("cachespec: Load needs the path of at least one file")
	}
	var p parser
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			return nil, fmt.Errorf("cachespec: %w", err)
		}
		if err := errors.Join(p.read(path, file), file.Close()); err != nil {
			return nil, err
		}
	}
	return p.result()
}

// Parse is [Load] for one file that is not on disk.
func Parse(r io.Reader) (*Spec, error) {
	var p parser
	if err := p.read("", r); err != nil {
		return nil, err
	}
	return p.result()
}

type element = xmltree.Element

// parser turns elements into a Spec. It judges only the text: what a value means is for the compiler.
type parser struct {
	findings
	file    string
	entries []Entry
	scope
}

// scope is the innermost entry, rule or component that is being read.
type scope struct {
	// owner is nil outside them all.
	owner *origin
	// effect is what a defect in it leads to.
	effect string
}

// enter begins a scope, and returns the function that ends it.
func (p *parser) enter(owner *origin, effect string) (leave func()) {
	outer := p.scope
	p.scope = scope{owner, effect}
	return func() { p.scope = outer }
}

func (p *parser) result() (*Spec, error) {
	if err := p.err(); err != nil {
		return nil, err
	}
	return &Spec{Entries: p.entries, notes: p.warnings}, nil
}

func (p *parser) at(e *element) origin { return origin{file: p.file, line: e.Line} }

func (p *parser) read(file string, r io.Reader) error {
	p.file = file
	data, err := io.ReadAll(io.LimitReader(r, maxFileBytes+1))
	if err != nil {
		return fmt.Errorf("cachespec: %w", err)
	}
	if len(data) > maxFileBytes {
		p.fail(origin{file: file}, "the file is over %d MiB; split it, and load the parts together", maxFileBytes>>20)
		return nil
	}
	document, err := xmltree.Parse(data, "")
	if fault, ok := errors.AsType[*xmltree.Error](err); ok {
		p.fail(origin{file: file, line: fault.Line}, "%s", fault.Message)
		return nil
	}
	if document.GuessedAt > 0 {
		p.warn(origin{file: file, line: document.GuessedAt},
			`some text is not UTF-8, and is read as Windows-1252; save the file as UTF-8, or name its encoding in <?xml version="1.0" encoding="..."?>`)
	}
	if root := document.Root; root.Name.Local != "cache" {
		p.fail(p.at(root), "the root element is <%s>; a cachespec.xml has <cache>", root.Name.Local)
	} else {
		p.container(root, "", "")
	}
	return nil
}

// form is what an element may hold.
type form struct {
	attrs, children []string
	text            bool
}

var forms = map[string]form{
	"cache": {
		attrs:    []string{"schemaLocation", "noNamespaceSchemaLocation", "version"},
		children: []string{"cache-entry", "cache-instance", "group", "skip-cache-attribute"},
	},
	"cache-instance": {attrs: []string{"name"}, children: []string{"cache-entry", "group", "skip-cache-attribute"}},
	"group":          {attrs: []string{"name"}, children: []string{"cache-entry"}},
	"cache-entry":    {children: []string{"class", "name", "sharing-policy", "property", "timeout", "inactivity", "priority", "cache-id", "dependency-id", "invalidation"}},
	"cache-id":       {children: []string{"component", "timeout", "inactivity", "priority", "property", "idgenerator", "metadatagenerator"}},
	"dependency-id":  {text: true, children: []string{"component"}},
	"invalidation":   {text: true, children: []string{"component", "invalidationgenerator"}},
	"property":       {text: true, attrs: []string{"name"}, children: []string{"exclude"}},
	"component": {
		attrs:    []string{"id", "type", "ignore-value", "multipleIDs"},
		children: []string{"required", "value", "not-value", "index", "method", "field"},
	},
	"method":    {text: true, children: []string{"method", "field", "index"}},
	"field":     {text: true, children: []string{"method", "field", "index"}},
	"value":     {text: true, children: []string{"range"}},
	"not-value": {text: true, children: []string{"range"}},
	"range":     {attrs: []string{"low", "high"}},
}

// open checks an element against its form, and returns the children that mean something.
func (p *parser) open(e *element) (children []*element) {
	name := e.Name.Local
	form, ok := forms[name]
	form.text = form.text || !ok

	for _, attr := range e.Attrs {
		if !xmltree.IsNamespace(attr) && !slices.Contains(form.attrs, attr.Name.Local) {
			p.unknownAttribute(e, attr.Name.Local, form.attrs)
		}
	}
	if text := e.Text(); text != "" && name == "component" {
		p.disable(e, fmt.Sprintf("the text %.40q in <component> means nothing", text), "put it in a <value>, or remove it")
	} else if text != "" && !form.text {
		p.warn(p.at(e), "the text %.40q in <%s> is ignored; remove it, or make it a comment", text, name)
	} else if first := strings.TrimSpace(e.Runs[0]); text != first && first != "" {
		p.warn(p.at(e), "text after a child of <%s> joins the text before it, which gives %.80q; remove it if it is stray", name, text)
	}
	for _, child := range e.Children {
		switch childName := child.Name.Local; {
		case childName == "description" || childName == "display-name":
		case slices.Contains(form.children, childName):
			children = append(children, child)
		default:
			p.fail(p.at(child), "<%s> does not belong in <%s>; %s", childName, name, suggest(childName, form.children))
		}
	}
	return children
}

func (p *parser) unknownAttribute(e *element, name string, known []string) {
	defect := fmt.Sprintf("<%s> has no attribute %q", e.Name.Local, name)
	// Without ignore-value a cache id only tells more requests apart, but any other id meets no partner.
	if p.owner != nil && (mayLimitCaching(name) || p.effect != neverCaches && resembles(name, "ignore-value")) {
		p.disable(e, defect, suggest(name, known))
		return
	}
	p.warn(p.at(e), "%s, so it is ignored; %s", defect, suggest(name, known))
}

// suggest returns the remedy for a name that is not among the known ones.
func suggest[S ~string](name S, known []S) string {
	if match, ok := canonical(name, known); ok {
		return fmt.Sprintf("write it as %s", match)
	}
	if len(known) == 0 {
		return "remove it"
	}
	names := make([]string, len(known))
	for i, name := range known {
		names[i] = string(name)
	}
	return "remove it, or use one of " + strings.Join(names, ", ")
}

// canonical returns the known name that differs from name in letter case at most.
func canonical[S ~string](name S, known []S) (S, bool) {
	for _, candidate := range known {
		if strings.EqualFold(string(name), string(candidate)) {
			return candidate, true
		}
	}
	return name, false
}

// text returns the content of an element that should hold nothing else.
func (p *parser) text(e *element) string {
	p.open(e)
	return e.Text()
}

func attr(e *element, name string) string {
	value, _ := e.Attr(name)
	return strings.TrimSpace(value)
}

// container reads <cache>, <cache-instance> or <group>.
func (p *parser) container(e *element, instance, skipAttribute string) {
	children := p.open(e)
	p.warnOfRepeats(children, "skip-cache-attribute")
	for _, child := range children {
		if child.Name.Local == "skip-cache-attribute" {
			skipAttribute = p.text(child)
		}
	}
	for _, child := range children {
		switch child.Name.Local {
		case "cache-entry":
			entry := p.entry(child)
			entry.Instance, entry.SkipCacheAttribute = instance, skipAttribute
			p.entries = append(p.entries, entry)
		case "cache-instance":
			name := attr(child, "name")
			if name == "" {
				p.fail(p.at(child), `<cache-instance> has no name; add name="...", or move its entries into <cache>`)
			}
			p.container(child, name, skipAttribute)
		case "group":
			p.warn(p.at(child), "<group> %q has no effect of its own; any entries in it are read as usual", attr(child, "name"))
			p.container(child, instance, skipAttribute)
		}
	}
}

// decisive are the settings that could cache too widely or for too long, if the wrong one of two values counted.
var decisive = []string{
	"timeout", "inactivity", "required", "index", "idgenerator", "metadatagenerator", "invalidationgenerator", "do-not-cache", "do-not-consume",
}

// settingOf returns the name of an element, or of the property that it sets.
func settingOf(e *element) string {
	if e.Name.Local != "property" {
		return e.Name.Local
	}
	name, _ := canonical(attr(e, "name"), propertyNames)
	return name
}

// warnOfRepeats finds the single elements that are given twice, and the properties that are given two values.
func (p *parser) warnOfRepeats(children []*element, singles ...string) {
	seen := map[string]string{}
	for _, child := range children {
		name, isProperty := settingOf(child), child.Name.Local == "property"
		earlier, repeated := seen[name]
		seen[name] = child.Text()
		switch differs := !strings.EqualFold(earlier, child.Text()); {
		case !repeated || !isProperty && !slices.Contains(singles, name):
		case differs && slices.Contains(decisive, name):
			p.disable(child, name+" is given more than once, with different values", "remove all but one")
		case !isProperty:
			p.warn(p.at(child), "<%s> is given more than once, and the last counts; remove the others", name)
		case differs && name != "description":
			p.warn(p.at(child), "the property %s is given more than once, and the last counts; remove the others", name)
		}
	}
}

// lifetime reads an element or property that says how long or how firmly a result is kept, and reports
// whether it was one.
func (p *parser) lifetime(e *element, id *CacheID) bool {
	switch setting := settingOf(e); setting {
	case "timeout":
		id.Timeout = p.seconds(e, setting)
	case "inactivity":
		id.Inactivity = p.seconds(e, setting)
	case "priority":
		id.Priority = p.priority(e)
	default:
		return false
	}
	return true
}

func (p *parser) entry(e *element) Entry {
	entry := Entry{origin: p.at(e)}
	defer p.enter(&entry.origin, entryNeverCaches)()
	children := p.open(e)
	p.warnOfRepeats(children, "class", "sharing-policy", "timeout", "inactivity", "priority")
	classAt := entry.origin
	var defaults CacheID
	for _, child := range children {
		if p.lifetime(child, &defaults) {
			continue
		}
		switch child.Name.Local {
		case "class":
			entry.Class, _ = canonical(Class(p.text(child)), classes)
			classAt = p.at(child)
		case "name":
			entry.Names = append(entry.Names, p.text(child))
		case "sharing-policy":
			entry.Properties.Sharing = p.sharing(child, p.text(child))
		case "property":
			p.property(child, &entry.Properties)
		case "dependency-id":
			entry.Dependencies = append(entry.Dependencies, p.idRule(child, neverStores))
		case "invalidation":
			entry.Invalidations = append(entry.Invalidations, p.idRule(child, invalidatesWidely))
		}
	}
	for _, child := range children { // last, because they start from the entry's properties
		if child.Name.Local == "cache-id" {
			entry.CacheIDs = append(entry.CacheIDs, p.cacheID(child, defaults, entry.Properties))
		}
	}
	checkIdentity(&p.findings, &entry, classAt)
	return entry
}

// cacheID reads a rule, which starts with the entry's lifetimes and properties.
func (p *parser) cacheID(e *element, id CacheID, properties Properties) CacheID {
	id.origin = p.at(e)
	defer p.enter(&id.origin, neverCaches)()
	children := p.open(e)
	p.warnOfRepeats(children, "timeout", "inactivity", "priority", "idgenerator", "metadatagenerator")
	for _, child := range children {
		if p.lifetime(child, &id) {
			continue
		}
		switch child.Name.Local {
		case "component":
			id.Components = append(id.Components, p.component(child))
		case "idgenerator":
			id.IDGenerator = p.generator(child)
		case "metadatagenerator":
			id.MetadataGenerator = p.generator(child)
		case "property":
			id.Properties = &properties
			p.property(child, id.Properties)
		}
	}
	return id
}

func (p *parser) idRule(e *element, effect string) IDRule {
	rule := IDRule{Base: e.Text(), origin: p.at(e)}
	defer p.enter(&rule.origin, effect)()
	children := p.open(e)
	p.warnOfRepeats(children, "invalidationgenerator")
	for _, child := range children {
		if child.Name.Local == "component" {
			rule.Components = append(rule.Components, p.component(child))
		} else {
			rule.Generator = p.generator(child)
		}
	}
	return rule
}

func (p *parser) generator(e *element) string {
	name := p.text(e)
	if name == "" {
		p.disable(e, fmt.Sprintf("<%s> is empty", e.Name.Local), "name a generator, or remove the element")
	}
	return name
}

// disable warns of a value that cannot be understood, and marks the scope that depends on it.
func (p *parser) disable(e *element, defect, remedy string) {
	p.warn(p.at(e), "%s, so %s; %s", defect, p.effect, remedy)
	p.owner.defect = cmp.Or(p.owner.defect, defect)
}
