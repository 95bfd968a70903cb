// Package misuse handles a use of the library that can break a promise, and that a correct program might
// nevertheless rely on. By default such a use is logged once and goes ahead. A resource's RefuseMisuse
// setting turns it into an error.
package misuse

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
)

// Policy is one resource's response to misuse. It is safe for concurrent use.
type Policy struct {
	refuse bool
	logger *slog.Logger
	warned sync.Map // of error to struct{}
}

// NewPolicy returns the policy of the named resource. A nil logger means slog.Default.
func NewPolicy(resource string, refuse bool, logger *slog.Logger) *Policy {
	return &Policy{refuse: refuse, logger: cmp.Or(logger, slog.Default()).With("resource", resource)}
}

// Check returns an error that wraps kind if misuse is refused. Otherwise it logs each kind once, and returns nil.
// A kind is a package-level error whose text names the cause and the remedy.
func (p *Policy) Check(kind error) error {
	if p.refuse {
		return fmt.Errorf("refused under RefuseMisuse: %w", kind)
	}
	if _, warned := p.warned.LoadOrStore(kind, struct{}{}); !warned {
		p.logger.Warn("xacache is being misused; set RefuseMisuse to make this an error", "cause", kind)
	}
	return nil
}
