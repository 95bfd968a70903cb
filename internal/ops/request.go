package ops

import (
	"crypto/sha256"
	"fmt"
)

// Action is something that an operator can have done.
type Action string

// The actions.
const (
	Recover    Action = "recover"
	Resolve    Action = "resolve"
	Forget     Action = "forget"
	AcceptLoss Action = "accept-loss"
	WriteOff   Action = "write-off"
	Retire     Action = "retire"
	Backup     Action = "backup"
	Verify     Action = "verify"
)

// Actions lists them all.
var Actions = []Action{Recover, Resolve, Forget, AcceptLoss, WriteOff, Retire, Backup, Verify}

// Request asks for an action.
type Request struct {
	Action Action `json:"-"`
	// Target is the transaction, database, node or directory that the action is about.
	Target      string   `json:"target,omitempty"`
	Decision    Decision `json:"decision,omitempty"`     // for Resolve
	KeepEntries bool     `json:"keep_entries,omitempty"` // for AcceptLoss
	Force       bool     `json:"force,omitempty"`

	// Preview asks for the plan alone.
	Preview bool `json:"preview,omitempty"`
	// Confirm, if set, is the digest of the plan that the operator agreed to. Any other is refused.
	Confirm string `json:"confirm,omitempty"`
}

// Plan says what an action will do, or has done.
type Plan struct {
	Steps    []string `json:"steps"`
	Warnings []string `json:"warnings,omitempty"`
	// Objection, if set, is why the action is refused without force.
	Objection string `json:"objection,omitempty"`
	Digest    string `json:"digest"`

	Done   bool   `json:"done"`
	Result string `json:"result,omitempty"`
}

// Step adds a step.
func (p *Plan) Step(format string, args ...any) {
	p.Steps = append(p.Steps, fmt.Sprintf(format, args...))
}

// Warn adds a warning.
func (p *Plan) Warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

// Carry completes the plan, and runs act if the request allows it. Act returns the result.
func (p Plan) Carry(request Request, act func() (string, error)) (Plan, error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", p.Steps, p.Warnings, p.Objection))
	p.Digest = fmt.Sprintf("%x", sum[:8])
	switch {
	case request.Preview:
		return p, nil
	case request.Confirm != "" && request.Confirm != p.Digest:
		return p, Refuse("things have changed since the plan was shown, so nothing was done; look again")
	case p.Objection != "" && !request.Force:
		return p, Refuse("%s; it takes force to go on", p.Objection)
	}
	var err error
	p.Result, err = act()
	p.Done = err == nil
	return p, err
}

// Refusal is the error of a request that was understood, and changed nothing.
type Refusal struct { //nolint:errname // The word says it.
	Reason string
	// NotFound says that its target does not exist.
	NotFound bool
}

func (r *Refusal) Error() string { return r.Reason }

// Refuse returns a *Refusal.
func Refuse(format string, args ...any) error { return &Refusal{Reason: fmt.Sprintf(format, args...)} }

// NotFound returns a *Refusal for a target that does not exist.
func NotFound(format string, args ...any) error {
	return &Refusal{Reason: fmt.Sprintf(format, args...), NotFound: true}
}
