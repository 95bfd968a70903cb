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
	var program specProgram
	spec := &cobra.Command{Use: "spec", Short: "Check a cachespec.xml, or see what it does with a request or a command"}
	flags := spec.PersistentFlags()
	flags.StringVar(&program.contextRoot, "context-root", "", "the `path` to which the names of pages are relative")
	flags.StringToStringVar(&program.servlets, "servlet", nil, "a URL `pattern=class`, for entries that name a class")
	flags.StringArrayVar(&program.attributes, "attribute", nil, "a request attribute that the program sets, as `name[=value]`; without a value, this request lacks it")
	flags.StringArrayVar(&program.session, "session", nil, "a session value that the program can read, as `name[=value]`; without a value, this request lacks it")
	flags.StringVar(&program.sessionID, "session-id", "", "the session's `id`, if the program has sessions; empty for a request without one")
	spec.AddCommand(newSpecCheckCommand(&program), newSpecExplainCommand(&program))
	return spec
}

// specProgram is what the flags say of the program that applies the policy. Both commands take their Config
// from it, so that they judge a rule alike.
type specProgram struct {
	contextRoot, sessionID string
	servlets               map[string]string
	attributes, session    []string
}

func (p *specProgram) config(cmd *cobra.Command) cachespec.Config {
	config := cachespec.Config{ContextRoot: p.contextRoot, Servlets: p.servlets, Attributes: []string{}}
	for _, pair := range p.attributes {
		name, _, _ := strings.Cut(pair, "=")
		config.Attributes = append(config.Attributes, name)
	}
	if len(p.session) == 0 && !cmd.Flags().Changed("session-id") {
		return config
	}
	session := map[string]any{}
	for _, pair := range p.session {
		if name, value, ok := strings.Cut(pair, "="); ok {
			session[name] = value
		}
	}
	config.Session = func(_ *http.Request, name string) any { return session[name] }
	config.SessionID = func(*http.Request) string { return p.sessionID }
	return config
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
	PostRules     []cachespec.Problem `json:"postRules,omitempty"`
}

func newSpecCheckCommand(program *specProgram) *cobra.Command {
	return &cobra.Command{
		Use:   "check FILE...",
		Short: "Report errors, warnings and the rules that answer POSTs; only errors fail",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) error {
			report := checkSpec(paths, program.config(cmd))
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
	if err == nil {
		report.PostRules, err = cachespec.PostRules(spec, config)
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
	for _, rule := range r.PostRules {
		p.line("note: %s", rule)
	}
	if len(r.Errors) == 0 {
		p.line("entries: %d, cache ids: %d, dependency ids: %d, invalidations: %d, warnings: %d",
			r.Entries, r.CacheIDs, r.DependencyIDs, r.Invalidations, len(r.Warnings))
	}
}

// specCall is the request or command to explain, as the flags give it.
type specCall struct {
	method, data    string
	headers, fields []string
}

func newSpecExplainCommand(program *specProgram) *cobra.Command {
	var call specCall
	explain := &cobra.Command{
		Use:   "explain FILE... URL|COMMAND",
		Short: "Show which rule a request or command matches, why earlier ones do not, and its ids",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			spec, err := cachespec.Load(args[:len(args)-1]...)
			if err != nil {
				return err
			}
			x, err := call.explain(spec, program.config(cmd), args[len(args)-1], program.attributes)
			if err != nil {
				return err
			}
			return printSpec(cmd, specExplanation{x, x.Timeout.Seconds(), x.Inactivity.Seconds()})
		},
	}
	flags := explain.Flags()
	flags.StringVar(&call.method, "method", "", "the request's method (default GET, or with --data POST)")
	flags.StringVar(&call.data, "data", "", "the request's body, which is a form unless a Content-Type says otherwise")
	flags.StringArrayVar(&call.headers, "header", nil, "a request header, as `'Name: value'`")
	flags.StringArrayVar(&call.fields, "field", nil, "a method or field of the command or its result, as `name=value`; dots nest, and repeats make a list")
	return explain
}

func (s specCall) explain(spec *cachespec.Spec, config cachespec.Config, target string, attributes []string) (*cachespec.Explanation, error) {
	if entry := commandEntry(spec, target); entry != nil {
		command, err := commandOf(entry, s.fields)
		if err != nil {
			return nil, err
		}
		return cachespec.ExplainCommand(spec, config, target, command, nil)
	}
	if len(s.fields) > 0 {
		return nil, usagef("--field is for a command, and no command entry is named %q", target)
	}
	r, err := s.request(target)
	if err != nil {
		return nil, err
	}
	for _, pair := range attributes {
		if name, value, ok := strings.Cut(pair, "="); ok {
			r = cachespec.SetAttribute(r, name, value)
		}
	}
	return cachespec.Explain(spec, config, r)
}

func (s specCall) request(target string) (*http.Request, error) {
	method := http.MethodGet
	if s.data != "" {
		method = http.MethodPost
	}
	r, err := http.NewRequest(strings.ToUpper(cmp.Or(s.method, method)), target, strings.NewReader(s.data))
	if err != nil || r.URL.Host == "" && !strings.HasPrefix(r.URL.Path, "/") {
		return nil, errors.Join(usagef("cannot make a request for %q; give a URL such as http://host/path?id=1, a path, or the name of a command entry", target), err)
	}
	r.URL.Path = cmp.Or(r.URL.Path, "/")
	for _, line := range s.headers {
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return nil, usagef("--header %q has no value; write name:value", line)
		}
		r.Header.Add(name, strings.TrimSpace(value))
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
