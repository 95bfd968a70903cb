package cachespec

import (
	"fmt"
	"slices"
	"sync/atomic"
)

// attributeUse is what is known of an attribute that some component requires.
//
// Its absence normally means that the request is of another kind, such as an anonymous visitor's. But if
// nothing sets it, as when a filter was not ported, every request looks like that and gets a rule that was
// meant for some. So until the attribute is declared or seen, its absence counts as a value that cannot be read.
type attributeUse struct {
	// unset is the reason that Explain gives, and warning is the same with its place and remedy.
	unset   error
	warning Problem

	known, missed atomic.Bool
}

func (c *compiler) requireAttribute(k *component) *attributeUse {
	use := c.attributes[k.ID]
	if use != nil {
		return use
	}
	use = &attributeUse{unset: fmt.Errorf("nothing is known to set the required attribute %q", k.ID)}
	use.warning = Problem{k.origin.file, k.origin.line, fmt.Sprintf("%v, so a request without it is not cached, or invalidates all that it might; "+
		"call SetAttribute before the middleware, and list the name in Config.Attributes", use.unset)}
	if slices.Contains(c.config.Attributes, k.ID) {
		use.known.Store(true)
	} else if c.config.Attributes != nil {
		c.findings.warnings = append(c.findings.warnings, use.warning)
	}
	c.attributes[k.ID] = use
	return use
}

func (s *subject) attribute(c *component) (value, error) {
	found, isSet := frameOf(s.request.Context()).lookUpAttribute(c.ID)
	switch use := c.required; {
	case use == nil || use.known.Load():
	case isSet:
		use.known.Store(true)
	default:
		if s.rules.serving && s.rules.config.Attributes == nil && use.missed.CompareAndSwap(false, true) {
			s.rules.config.Logger.WarnContext(s.request.Context(), "cachespec: "+use.warning.String())
		}
		return value{}, use.unset
	}
	return follow(found, c)
}

// learnAttributes carries over a reload which attributes have been seen.
func (r *rules) learnAttributes(old *rules) {
	for name, use := range r.attributes {
		if earlier := old.attributes[name]; earlier != nil && earlier.known.Load() {
			use.known.Store(true)
		}
	}
}

// unsetAttributes warns of the required attributes that requests have lacked and none has had.
func (r *rules) unsetAttributes() (warnings []Problem) {
	for _, use := range r.attributes {
		if use.missed.Load() && !use.known.Load() {
			warnings = append(warnings, use.warning)
		}
	}
	return warnings
}
