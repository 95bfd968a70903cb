package cachespec

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/xacache/xacache/cache"
)

func (p *parser) component(e *element) Component {
	c := Component{ID: attr(e, "id"), origin: p.at(e)}
	defer p.enter(&c.origin, p.effect)()
	c.Type, _ = canonical(ComponentType(attr(e, "type")), componentTypes)
	if text := attr(e, "ignore-value"); text != "" {
		c.IgnoreValue = p.boolean(e, "ignore-value", text)
	}
	if text := attr(e, "multipleIDs"); text != "" {
		c.MultipleIDs = p.boolean(e, "multipleIDs", text)
	}
	children := p.open(e)
	p.warnOfRepeats(children, "required", "index")
	for _, child := range children {
		switch child.Name.Local {
		case "required":
			c.Optional = !p.boolean(child, "required", p.text(child))
		case "index":
			c.Index = new(p.index(child))
		case "value":
			p.filter(child, &c.Values, &c.Ranges)
		case "not-value":
			p.filter(child, &c.NotValues, &c.NotRanges)
		}
	}
	p.chain(children, &c)
	return c
}

// chain follows the nested <method> and <field> elements. An <index> in one becomes a link of its own.
func (p *parser) chain(children []*element, c *Component) {
	links := slices.DeleteFunc(children, func(e *element) bool { return e.Name.Local != "method" && e.Name.Local != "field" })
	if len(links) == 0 {
		return
	}
	if len(links) > 1 {
		p.disable(links[1], "there are two <method> or <field> elements side by side", "nest them, or use two components")
	}
	c.Chain = append(c.Chain, links[0].Text())
	children = p.open(links[0])
	for _, child := range children {
		if child.Name.Local == "index" {
			c.Chain = append(c.Chain, strconv.Itoa(p.index(child)))
		}
	}
	p.chain(children, c)
}

func (p *parser) index(e *element) int {
	index, err := strconv.Atoi(p.text(e))
	if err != nil {
		p.disable(e, fmt.Sprintf("the index %.40q is not a whole number", e.Text()), "write a position, from 0")
	}
	return index
}

func (p *parser) filter(e *element, values *[]string, ranges *[]Range) {
	children := p.open(e)
	if text := e.Text(); text != "" {
		*values = append(*values, text)
	} else if len(children) == 0 {
		p.disable(e, fmt.Sprintf("<%s> is empty", e.Name.Local), "give it a value, or remove it")
	}
	for _, child := range children {
		p.open(child)
		low, lowErr := strconv.ParseInt(attr(child, "low"), 10, 64)
		high, highErr := strconv.ParseInt(attr(child, "high"), 10, 64)
		if lowErr != nil || highErr != nil {
			p.disable(child, fmt.Sprintf("the range from %.40q to %.40q is not of whole numbers", attr(child, "low"), attr(child, "high")),
				`write it like <range low="1" high="9"/>`)
			continue
		}
		*ranges = append(*ranges, Range{low, high})
	}
}

// safeWhenFalse are the settings that cache no more when they are false than when they are true.
var safeWhenFalse = []string{
	"EdgeCacheable", "edgeable", "consume-subfragments", "ignore-char-encoding", "ignore-get-post", "persist-to-disk", "store-cookies",
}

func (p *parser) boolean(e *element, name, text string) bool {
	word := strings.ToLower(strings.TrimFunc(text, func(r rune) bool { return !unicode.IsLetter(r) && r != '!' }))
	switch isWord := word == "true" || word == "false"; {
	case isWord && len(word) == len(text):
	case slices.Contains(safeWhenFalse, name):
		p.warn(p.at(e), "%s is %.40q, which counts as false; write true or false", name, text)
		return false
	case isWord:
		p.warn(p.at(e), "%s is %.40q, which counts as %s; write true or false", name, text, word)
	default:
		p.disable(e, fmt.Sprintf("%s is %.40q", name, text), "write true or false")
	}
	return word == "true"
}

func (p *parser) seconds(e *element, name string) time.Duration {
	seconds, err := strconv.ParseInt(p.text(e), 10, 64)
	if err != nil {
		p.disable(e, fmt.Sprintf("the %s %.40q is not a whole number", name, e.Text()), "write it in seconds, such as 300")
	}
	return time.Duration(min(max(seconds, 0), math.MaxInt32)) * time.Second
}

func (p *parser) priority(e *element) int {
	priority, err := strconv.Atoi(p.text(e))
	if err != nil {
		p.warn(p.at(e), "the priority %.40q is not a whole number, so it is 1; write one from 1 to %d", e.Text(), maxPriority)
		return 0
	}
	return priority
}

var sharings = map[string]cache.Sharing{
	"not-shared": cache.NotShared, "shared-push": cache.Push, "shared-pull": cache.Pull, "shared-push-pull": cache.PushPull,
}

func (p *parser) sharing(e *element, text string) cache.Sharing {
	sharing, known := sharings[strings.ToLower(text)]
	if !known && text != "" {
		p.warn(p.at(e), "the sharing policy %.40q is unknown, and counts as not-shared; %s", text, suggest(text, slices.Sorted(maps.Keys(sharings))))
	}
	return sharing
}

var propertyNames = []string{
	"ApplicationName", "EdgeCacheable", "edgeable", "ExternalCache", "alternate_url", "consume-subfragments",
	"delay-invalidations", "description", "do-not-cache", "do-not-consume", "ignore-char-encoding", "ignore-get-post",
	"inactivity", "persist-to-disk", "primary-storage", "priority", "save-attributes", "sharing-policy", "store-cookies", "timeout",
}

func (p *parser) property(e *element, properties *Properties) {
	name, _ := canonical(attr(e, "name"), propertyNames)
	var excluded []string
	for _, child := range p.open(e) {
		excluded = append(excluded, p.text(child))
	}
	text := e.Text()
	isTrue := func() bool { return p.boolean(e, name, text) }

	switch name {
	case "consume-subfragments":
		properties.ConsumeSubfragments = Selection{isTrue(), excluded}
		return
	case "store-cookies":
		properties.StoreCookies = Selection{isTrue(), excluded}
		return
	case "save-attributes":
		properties.DropAttributes = Selection{!isTrue(), excluded}
		return
	case "ApplicationName":
		properties.ApplicationName = text
	case "EdgeCacheable", "edgeable":
		properties.EdgeCacheable = isTrue()
	case "ExternalCache":
		properties.ExternalCache = text
	case "alternate_url":
		properties.AlternateURL = text
	case "delay-invalidations":
		properties.DelayInvalidations = isTrue()
	case "do-not-cache":
		properties.DoNotCache = isTrue()
	case "do-not-consume":
		properties.DoNotConsume = isTrue()
	case "ignore-char-encoding":
		properties.IgnoreCharEncoding = isTrue()
	case "ignore-get-post":
		properties.IgnoreGetPost = isTrue()
	case "persist-to-disk":
		properties.MemoryOnly = !isTrue()
	case "sharing-policy":
		properties.Sharing = p.sharing(e, text)
	case "description":
	case "primary-storage":
		p.warn(p.at(e), "the property primary-storage has no effect, since memory always comes before disk; remove it")
	default:
		defect, remedy := fmt.Sprintf("the property %.40q is unknown", name), suggest(name, propertyNames)
		if p.effect == neverCaches || mayLimitCaching(name) {
			p.disable(e, defect, remedy)
		} else {
			p.warn(p.at(e), "%s, so it is ignored; %s", defect, remedy)
		}
	}
	if len(excluded) > 0 {
		p.warn(p.at(e), "<exclude> is ignored under the property %.40q; remove it", name)
	}
}
