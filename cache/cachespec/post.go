package cachespec

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
)

var (
	errPost        = refusal("the rule does not ask for POST")
	errInvalidates = refusal("the request invalidates, so it is a write")
)

// whyPost says how a rule asks to answer a POST from the cache, and is empty if it does not. Most POSTs are
// writes, which a hit would lose.
func whyPost(class Class, rule *cacheRule) string {
	excludesPost := func(c *component) bool {
		return c.Type == TypeRequestType && len(c.Chain) == 0 && !c.accepts(present(http.MethodPost))
	}
	switch {
	case class == ClassCommand || slices.ContainsFunc(rule.components, excludesPost):
		return ""
	case class == ClassWebService || class == ClassJAXRPCClient:
		return "it is a web service"
	case slices.ContainsFunc(rule.components, func(c *component) bool { return c.Type == TypeRequestType }):
		return "it has a requestType component"
	case rule.properties.IgnoreGetPost:
		return "it has ignore-get-post"
	}
	return ""
}

// refuseWrite keeps a request that invalidates those ids from being answered by the cache, unless its method
// is one that only reads.
func (m *match) refuseWrite(method string, ids []string) {
	if m.refusal == nil && len(ids) > 0 && method != http.MethodGet && method != http.MethodHead {
		m.refusal = errInvalidates
	}
}

// PostRules lists the cache-id rules that may answer a POST from the cache, so that its handler does not
// run. Each message names the entry and says how the rule asks for that. The error is that of [Check].
func PostRules(spec *Spec, config Config) ([]Problem, error) {
	rules, err := compile(spec, config.withDefaults())
	if err != nil {
		return nil, err
	}
	entries := slices.SortedFunc(slices.Values(rules.entries()), func(a, b *entry) int { return strings.Compare(a.name, b.name) })
	var found []Problem
	for _, e := range entries {
		if e.pattern != nil && e.pattern.method != "" && e.pattern.method != http.MethodPost {
			continue
		}
		for _, rule := range e.cacheRules {
			if rule.whyPost != "" && !rule.properties.DoNotCache {
				message := fmt.Sprintf("rule %d of %s answers POST from the cache, since %s", rule.position+1, e.name, rule.whyPost)
				found = append(found, Problem{rule.origin.file, rule.origin.line, message})
			}
		}
	}
	return inOrder(found), nil
}
