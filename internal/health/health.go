// Package health is how a resource's background work reports that it is in trouble. Recovery's report, and so
// readiness, the admin page and txctl, show what each resource's [Set] holds.
package health

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"
)

// Condition is one task that is failing or has fallen behind.
type Condition struct {
	// Task names the work for an operator, as in "trimming commit records".
	Task string
	// Since is when the task was first seen in trouble, and Err is the latest cause.
	Since time.Time
	Err   error
}

// Set holds the conditions of one resource. The zero value is empty, and it is safe for concurrent use.
type Set struct {
	mu         sync.Mutex
	conditions map[string]Condition
	checks     []*check
}

type check struct {
	task string
	run  func() error
}

// Record sets the state of a task: a nil error says that it is well, or has stopped. The error is shown to
// operators, so it must hold no cached key or value.
func (s *Set) Record(task string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recordLocked(task, err)
}

func (s *Set) recordLocked(task string, err error) {
	if err == nil {
		delete(s.conditions, task)
		return
	}
	if s.conditions == nil {
		s.conditions = map[string]Condition{}
	}
	s.conditions[task] = Condition{Task: task, Since: cmp.Or(s.conditions[task].Since, time.Now()), Err: err}
}

// Watch has the task's state computed whenever the conditions are read, until stop is called. It suits a
// state that the passing of time can change, such as lag. The function must not block or call the set.
func (s *Set) Watch(task string, state func() error) (stop func()) {
	c := &check{task, state}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checks = append(s.checks, c)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if i := slices.Index(s.checks, c); i >= 0 {
			s.checks = slices.Delete(s.checks, i, i+1)
			delete(s.conditions, task)
		}
	}
}

// Conditions returns the tasks that are in trouble, ordered by name.
func (s *Set) Conditions() []Condition {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Several watchers may share a task's name, and one that is well must not hide one that is not.
	states := map[string]error{}
	for _, c := range s.checks {
		if states[c.task] == nil {
			states[c.task] = c.run()
		}
	}
	for task, err := range states {
		s.recordLocked(task, err)
	}
	return slices.SortedFunc(maps.Values(s.conditions), func(a, b Condition) int { return cmp.Compare(a.Task, b.Task) })
}

type operatorError struct{ error }

func (e operatorError) Unwrap() error { return e.error }

// NeedsOperator marks an error that waiting cannot cure, such as a missing privilege. It is reported, and does not
// count against readiness, because taking every replica out of service would not cure it either. Nil stays nil.
func NeedsOperator(err error) error {
	if err == nil {
		return nil
	}
	return operatorError{err}
}

// IsForOperator reports whether [NeedsOperator] has marked err.
func IsForOperator(err error) bool {
	_, marked := errors.AsType[operatorError](err)
	return marked
}
