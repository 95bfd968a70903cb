package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/xacache/xacache/cache/cachespec"
)

func newSpecCommand() *cobra.Command {
	var config cachespec.Config
	spec := &cobra.Command{Use: "spec", Short: "Check a cachespec.xml, or see what it does with a request"}
	spec.PersistentFlags().StringVar(&config.ContextRoot, "context-root", "", "the `path` to which the names of pages are relative")
	spec.PersistentFlags().StringToStringVar(&config.Servlets, "servlet", nil, "a URL `pattern=class`, for entries that name a class")
	spec.AddCommand(newSpecCheckCommand(&config), newSpecExplainCommand(&config))
	return spec
}

// printSpec is emit for commands that need none of the shared flags but --json.
func printSpec(cmd *cobra.Command, result interface{ print(*printer) }) error {
	asJSON, _ := cmd.Flags().GetBool("json")
	return emit(&cli{json: asJSON}, cmd, result, result.print)
}

type specReport struct {
	Entries       int                 `json:"entries"`
	CacheIDs      int                 `json:"cacheIds"`
	DependencyIDs int                 `json:"dependencyIds"`
	Invalidations int                 `json:"invalidations"`
	Errors        []cachespec.Problem `json:"errors"`
	Warnings      []cachespec.Problem `json:"warnings"`
}

func newSpecCheckCommand(config *cachespec.Config) *cobra.Command {
	return &cobra.Command{
		Use:   "check FILE...",
		Short: "Report errors and warnings; only errors fail",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) error {
			report := checkSpec(paths, *config)
			if err := printSpec(cmd, report); err != nil || len(report.Errors) == 0 {
				return err
			}
			return fmt.Errorf("the policy cannot be used: %v", report.Errors[0])
		},
	}
}

func checkSpec(paths []string, config cachespec.Config) specReport {
	report := specReport{Errors: []cachespec.Problem{}, Warnings: []cachespec.Problem{}}
	spec, err := cachespec.Load(paths...)
	if err == nil {
		report.Entries = len(spec.Entries)
		for _, entry := range spec.Entries {
			report.CacheIDs += len(entry.CacheIDs)
			report.DependencyIDs += len(entry.Dependencies)
			report.Invalidations += len(entry.Invalidations)
		}
		var warnings []cachespec.Problem
		warnings, err = cachespec.Check(spec, config)
		report.Warnings = append(report.Warnings, warnings...)
	}
	if refusal, ok := errors.AsType[*cachespec.Error](err); ok {
		report.Errors = refusal.Problems
	} else if err != nil {
		report.Errors = []cachespec.Problem{{Message: err.Error()}}
	}
	return report
}

func (r specReport) print(p *printer) {
	for _, problem := range r.Errors {
		p.line("error: %s", problem)
	}
	for _, problem := range r.Warnings {
		p.line("warning: %s", problem)
	}
	if len(r.Errors) == 0 {
		p.line("entries: %d, cache ids: %d, dependency ids: %d, invalidations: %d, warnings: %d",
			r.Entries, r.CacheIDs, r.DependencyIDs, r.Invalidations, len(r.Warnings))
	}
}

// specRequest is the request to explain, as the flags give it.
type specRequest struct {
	method, data, sessionID      string
	headers, attributes, session []string
}

func newSpecExplainCommand(config *cachespec.Config) *cobra.Command {
	var request specRequest
	explain := &cobra.Command{
		Use:   "explain FILE URL",
		Short: "Show which rule a request matches, why earlier ones do not, and its ids",
		Args:  cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			spec, err := cachespec.Load(args[0])
			if err != nil {
				return err
			}
			r, err := request.build(args[1], config)
			if err != nil {
				return err
			}
			x, err := cachespec.Explain(spec, *config, r)
			if err != nil {
				return err
			}
			return printSpec(cmd, specExplanation{x, x.Timeout.Seconds(), x.Inactivity.Seconds()})
		},
	}
	flags := explain.Flags()
	flags.StringVar(&request.method, "method", "", "the request's method (default GET, or with --data POST)")
	flags.StringVar(&request.data, "data", "", "the request's body, which is a form unless a Content-Type says otherwise")
	flags.StringArrayVar(&request.headers, "header", nil, "a request header, as `'Name: value'`")
	flags.StringArrayVar(&request.attributes, "attribute", nil, "a request attribute, as `name=value`")
	flags.StringArrayVar(&request.session, "session", nil, "a session value, as `name=value`")
	flags.StringVar(&request.sessionID, "session-id", "", "the session's `id`")
	return explain
}

// build returns the request, and gives config its session.
func (s specRequest) build(target string, config *cachespec.Config) (*http.Request, error) {
	method := http.MethodGet
	if s.data != "" {
		method = http.MethodPost
	}
	r, err := http.NewRequest(strings.ToUpper(cmp.Or(s.method, method)), target, strings.NewReader(s.data))
	if err != nil || r.URL.Host == "" && !strings.HasPrefix(r.URL.Path, "/") {
		return nil, errors.Join(usagef("cannot make a request for %q; give a URL such as http://host/path?id=1, or a path", target), err)
	}
	session := map[string]any{}
	config.Session = func(_ *http.Request, name string) any { return session[name] }
	config.SessionID = func(*http.Request) string { return s.sessionID }

	for _, flag := range []struct {
		name, separator string
		pairs           []string
		set             func(name, value string)
	}{
		{"header", ":", s.headers, func(name, value string) { r.Header.Add(name, strings.TrimSpace(value)) }},
		{"attribute", "=", s.attributes, func(name, value string) { r = cachespec.SetAttribute(r, name, value) }},
		{"session", "=", s.session, func(name, value string) { session[name] = value }},
	} {
		for _, pair := range flag.pairs {
			name, value, ok := strings.Cut(pair, flag.separator)
			if !ok {
				return nil, usagef("--%s %q has no value; write name%svalue", flag.name, pair, flag.separator)
			}
			flag.set(name, value)
		}
	}
	if s.data != "" && r.Header.Get("Content-Type") == "" {
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	return r, nil
}

type specExplanation struct {
	*cachespec.Explanation
	TimeoutSeconds    float64 `json:"timeoutSeconds,omitempty"`
	InactivitySeconds float64 `json:"inactivitySeconds,omitempty"`
}

func (x specExplanation) print(p *printer) {
	if x.Name != "" {
		p.line("entry: %s (%s)", x.Name, x.Class)
	}
	for i, rule := range x.Rules {
		p.line("rule %d, line %d: %s", i+1, rule.Line, cmp.Or(rule.Reason, "matches"))
	}
	if x.CacheID != "" {
		p.line("cache id: %q", x.CacheID)
	}
	for _, id := range x.DependencyIDs {
		p.line("depends on: %q", id)
	}
	for _, id := range x.InvalidationIDs {
		p.line("invalidates: %q", id)
	}
	if !x.Cached {
		p.line("not cached: %s", x.Reason)
		return
	}
	terms := fmt.Sprint("priority ", x.Priority)
	if x.Timeout > 0 {
		terms += fmt.Sprint(", timeout ", x.Timeout)
	}
	if x.Inactivity > 0 {
		terms += fmt.Sprint(", inactivity ", x.Inactivity)
	}
	p.line("cached: %s", terms)
}
