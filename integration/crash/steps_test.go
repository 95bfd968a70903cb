//go:build unix

package crash

import (
	"fmt"
	"slices"
	"sync"

	"github.com/xacache/xacache/internal/step"
)

// point is the Nth time that a step is reached, counting from one.
type point struct {
	Step step.Step
	Nth  int
}

func first(s step.Step) point { return point{s, 1} }

func (p point) String() string { return fmt.Sprintf("%s-%d", p.Step, p.Nth) }

func pointsOf(steps []step.Step) []point {
	points := make([]point, len(steps))
	seen := map[step.Step]int{}
	for i, s := range steps {
		seen[s]++
		points[i] = point{s, seen[s]}
	}
	return points
}

// tripwire is a hook that records the steps, and acts at a chosen one.
type tripwire struct {
	mu     sync.Mutex
	passed []step.Step
	target point // Nth counts down
	action func()
}

// at makes the goroutine that reaches p, counting from now, call action.
func (w *tripwire) at(p point, action func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.target, w.action = p, action
}

func (w *tripwire) hook(s step.Step, _ string) {
	w.mu.Lock()
	w.passed = append(w.passed, s)
	action := func() {}
	if s == w.target.Step {
		if w.target.Nth--; w.target.Nth == 0 {
			action = w.action
		}
	}
	w.mu.Unlock()
	action()
}

// take returns the steps passed since the last call. The clean-up of records runs on a timer, so its
// rounds are counted apart.
func (w *tripwire) take() (steps []step.Step, trims int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	steps, w.passed = w.passed, nil
	for _, s := range steps {
		if s == step.TrimSynced {
			trims++
		}
	}
	return slices.DeleteFunc(steps, func(s step.Step) bool { return s == step.TrimSynced || s == step.TrimDeleted }), trims
}
