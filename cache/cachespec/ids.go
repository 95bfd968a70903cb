package cachespec

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// verdict is how a component, or a rule, fared.
type verdict uint8

const (
	passed  verdict = iota
	skipped         // optional and absent
	failed
	unknown // it might have passed
)

func (c *component) filters() bool {
	return len(c.Values)+len(c.Ranges)+len(c.NotValues)+len(c.NotRanges) > 0
}

func (v *value) among(values []string, ranges []Range) bool {
	if slices.Contains(values, v.text) || v.alias != "" && slices.Contains(values, v.alias) {
		return true
	}
	if len(ranges) == 0 {
		return false
	}
	n, err := strconv.ParseInt(v.text, 10, 64)
	return err == nil && slices.ContainsFunc(ranges, func(r Range) bool { return r.Low <= n && n <= r.High })
}

// accepts reports whether a value that is present passes the component's filters.
func (c *component) accepts(v value) bool {
	return (len(c.Values)+len(c.Ranges) == 0 || v.among(c.Values, c.Ranges)) && !v.among(c.NotValues, c.NotRanges)
}

// judge reads a component and applies its tests. The error comes with the verdict unknown.
func (s *subject) judge(c *component) (value, verdict, error) {
	v, err := s.read(c)
	switch {
	case err != nil:
		return v, unknown, err
	case !v.present && c.Optional:
		return v, skipped, nil
	case !v.present, !c.accepts(v):
		return v, failed, nil
	case c.secret:
		return present(digest(fmt.Appendf(nil, "%q%q", v.text, v.more))), passed, nil
	}
	return v, passed, nil
}

// ids returns the ids of a dependency or invalidation rule. An error means that it may have some that
// cannot be known.
func (s *subject) ids(rule *idRule) ([]string, error) {
	ids := []string{rule.base} // the first has every list whole
	doubt := rule.obstacle
	for _, c := range rule.components {
		v, verdict, err := s.judge(c)
		if verdict == failed {
			return nil, nil
		}
		if doubt = cmp.Or(doubt, err); verdict != passed || c.IgnoreValue {
			continue
		}
		whole := ids[0]
		for i := range ids {
			ids[i] = extend(ids[i], v.text)
		}
		if c.MultipleIDs {
			for _, item := range v.items {
				ids = append(ids, extend(whole, item))
			}
		}
	}
	if doubt != nil {
		return nil, doubt
	}
	if rule.generate != nil {
		call, err := s.call()
		if err != nil {
			return nil, err
		}
		call.run(func() { ids = slices.Clone(rule.generate(call)) })
	}
	return slices.DeleteFunc(ids, func(id string) bool { return id == "" }), nil
}

func extend(id, text string) string {
	if id == "" {
		return text
	}
	return id + ":" + text
}

func distinct(ids []string) []string {
	slices.Sort(ids)
	return slices.Compact(ids)
}

// dependencyIDs returns the entry's dependency ids. With an error, a result could not be invalidated.
func (s *subject) dependencyIDs(e *entry) (all []string, err error) {
	s.applied = e
	for _, rule := range e.dependencies {
		ids, err := s.ids(rule)
		if err != nil {
			return nil, fmt.Errorf("a dependency id cannot be built: %w", err)
		}
		all = append(all, ids...)
	}
	return distinct(all), nil
}

// invalidationIDs returns what the subject invalidates. Where an id cannot be built, it errs on the safe
// side, with the name of every entry that might have had it.
func (s *subject) invalidationIDs(e *entry) (all []string) {
	s.applied = e
	for _, rule := range e.invalidations {
		ids, err := s.ids(rule)
		switch {
		case err != nil && (rule.generate != nil || rule.obstacle != nil):
			ids = s.rules.dependents("")
		case err != nil:
			ids = s.rules.dependents(rule.base)
		}
		all = append(all, ids...)
	}
	return distinct(all)
}

// pageInvalidationIDs returns what a request invalidates under its entry, which may be nil, and under any other
// that names it too. Only one entry can decide how a page is cached, but no invalidation may be lost.
func (s *subject) pageInvalidationIDs(e *entry) (ids []string) {
	method, path := s.method, s.request.URL.Path
	s.method = cmp.Or(s.request.Method, method) // a HEAD is looked up as a GET, but invalidates as itself
	add := func(e *entry) {
		if e != nil {
			ids = append(ids, s.invalidationIDs(e)...)
		}
	}
	add(e)
	if len(s.rules.patterns) > 0 {
		for _, other := range [...]*entry{s.rules.paths[path], s.rules.byPattern(s.request)} {
			if other != e {
				add(other)
			}
		}
	}
	for end := len(path); len(s.rules.below) > 0 && end > 0; {
		end = strings.LastIndexByte(path[:end], '/')
		add(s.rules.below[path[:max(end, 0)]])
	}
	s.method = method
	return distinct(ids)
}

// metadata returns how the subject's result is to be kept. With an error, it must not be.
func (s *subject) metadata(e *entry, m match) (metadata Metadata, err error) {
	if m.rule != nil {
		metadata = m.rule.metadata
	}
	if metadata.DependencyIDs, err = s.dependencyIDs(e); err != nil || m.refusal != nil || m.rule.describe == nil {
		return metadata, err
	}
	call, err := s.call()
	if err == nil {
		call.run(func() { m.rule.describe(call, &metadata) })
	}
	return metadata, err
}
