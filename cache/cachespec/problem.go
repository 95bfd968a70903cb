package cachespec

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Problem is an error in a policy, or a warning about something in it that cannot take effect.
type Problem struct {
	File    string `json:"file,omitempty"` // empty for [Parse] and for Go values
	Line    int    `json:"line,omitempty"` // zero for Go values
	Message string `json:"message"`        // the cause and the remedy
}

// String returns the problem as a compiler would print it.
func (p Problem) String() string {
	switch {
	case p.File != "" && p.Line > 0:
		return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
	case p.File != "":
		return p.File + ": " + p.Message
	case p.Line > 0:
		return fmt.Sprintf("line %d: %s", p.Line, p.Message)
	}
	return p.Message
}

// Error is the reason that a policy was refused.
type Error struct {
	Problems []Problem
}

// Error lists the problems, one on a line.
func (e *Error) Error() string {
	lines := make([]string, len(e.Problems))
	for i, problem := range e.Problems {
		lines[i] = "cachespec: " + problem.String()
	}
	return strings.Join(lines, "\n")
}

// findings collects the problems of one pass over a policy.
type findings struct{ errors, warnings []Problem }

func (f *findings) fail(at origin, format string, args ...any) {
	f.errors = append(f.errors, Problem{at.file, at.line, fmt.Sprintf(format, args...)})
}

func (f *findings) warn(at origin, format string, args ...any) {
	f.warnings = append(f.warnings, Problem{at.file, at.line, fmt.Sprintf(format, args...)})
}

func (f *findings) err() error {
	if len(f.errors) == 0 {
		return nil
	}
	return &Error{inOrder(f.errors)}
}

func inOrder(problems []Problem) []Problem {
	slices.SortStableFunc(problems, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line))
	})
	return slices.Compact(problems)
}
