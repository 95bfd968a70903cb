package cachespec

import (
	"cmp"
	"net/http"
	"time"
)

// Explanation is what a policy would do with a request or a command.
type Explanation struct {
	// Name is that of the entry that applies. It is empty if none does.
	Name     string `json:"name"`
	Class    Class  `json:"class,omitempty"`
	Instance string `json:"instance,omitempty"`
	// Rules are the cache-id rules that were tried, in order.
	Rules []Attempt `json:"rules"`

	Cached bool `json:"cached"`
	// Reason says why it is not.
	Reason string `json:"reason,omitempty"`

	CacheID         string        `json:"cacheId,omitempty"`
	DependencyIDs   []string      `json:"dependencyIds"`
	InvalidationIDs []string      `json:"invalidationIds"`
	Timeout         time.Duration `json:"-"`
	Inactivity      time.Duration `json:"-"`
	Priority        int           `json:"priority,omitempty"`
}

// Attempt is the trial of one cache-id rule.
type Attempt struct {
	File string `json:"file,omitempty"`
	Line int    `json:"line,omitempty"`
	// Matched says that the rule decided. Only the last one can have.
	Matched bool `json:"matched"`
	// Reason says why it did not.
	Reason string `json:"reason,omitempty"`
}

// Explain says what [Policy.Middleware] would do with a request, or failing an entry there,
// [Policy.Transport]. It runs the configured hooks and generators, and touches no cache. The response
// itself may still prove unfit to store.
func Explain(spec *Spec, config Config, r *http.Request) (*Explanation, error) {
	rules, err := compile(spec, config.withDefaults())
	if err != nil {
		return nil, err
	}
	s := subject{rules: rules, request: r, method: cmp.Or(r.Method, http.MethodGet)}
	e := rules.page(r)
	invalidated := s.pageInvalidationIDs(e)
	if e == nil {
		if e = rules.endpoint(r.URL); e != nil {
			invalidated = s.invalidationIDs(e)
		}
	} else if s.method == http.MethodHead {
		s.method = http.MethodGet
	}
	x := s.explain(e, invalidated, nil)
	switch {
	case e == nil:
		x.Reason = "no entry has this path, or the class of a handler for it"
	case x.Cached && frameOf(r.Context()).skips(e):
		x.Cached, x.Reason = false, errSkipped.Error()
	}
	return x, nil
}

// ExplainCommand is [Explain] for a call of the function that [Command] returns under that name. The result is
// what the call would return, which dependency ids and delayed invalidations can read. It may be nil.
func ExplainCommand(spec *Spec, config Config, name string, command, result any) (*Explanation, error) {
	rules, err := compile(spec, config.withDefaults())
	if err != nil {
		return nil, err
	}
	s, e := subject{rules: rules, command: command}, rules.commands[className(name)]
	if e == nil {
		x := s.explain(nil, nil, nil)
		x.Reason = "no command entry has this name"
		return x, nil
	}
	changer := s
	if e.properties.DelayInvalidations {
		changer.result = result
	}
	return s.explain(e, changer.invalidationIDs(e), result), nil
}

// explain describes the subject under an entry, which may be nil. As in a real call, a command's result
// becomes readable only after its rule has been chosen.
func (s *subject) explain(e *entry, invalidated []string, result any) *Explanation {
	x := &Explanation{Rules: []Attempt{}, DependencyIDs: []string{}, InvalidationIDs: append([]string{}, invalidated...)}
	if e == nil {
		return x
	}
	x.Name, x.Class, x.Instance = e.name, e.class, e.instance
	m := s.match(e, "", func(rule *cacheRule, reason string) {
		x.Rules = append(x.Rules, Attempt{File: rule.origin.file, Line: rule.origin.line, Reason: reason})
	})
	if s.result = result; s.request != nil {
		m.refuseWrite(s.method, invalidated)
	}
	metadata, err := s.metadata(e, m)
	if m.rule != nil {
		x.Rules = append(x.Rules, Attempt{File: m.rule.origin.file, Line: m.rule.origin.line, Matched: true})
	}
	x.CacheID, x.DependencyIDs = m.id, append(x.DependencyIDs, metadata.DependencyIDs...)
	x.Timeout, x.Inactivity, x.Priority = max(metadata.Timeout, 0), max(metadata.Inactivity, 0), metadata.Priority

	switch err = cmp.Or(m.refusal, err); {
	case err != nil:
		x.Reason = err.Error()
	case metadata.DoNotCache:
		x.Reason = errDoNotCache.Error()
	default:
		x.Cached = true
	}
	return x
}
