package cachespec

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// Policy applies a [Spec], and keeps the results in a manager's caches. It is safe for concurrent use.
type Policy struct {
	caches *cache.Manager
	config *Config
	rules  atomic.Pointer[rules]
	holds  holds
	// loadTimeout is that of the manager, and limits the making of a result that is to be stored.
	loadTimeout time.Duration
	// stopPurging is nil without external caches.
	stopPurging func()
	// cookieless remembers, by hash, the pages whose last held response left without a new cookie.
	cookieless [4096]atomic.Uint64

	mu     sync.Mutex // orders reloads with each other, and with Command
	stores map[string]*store
	// checks are those of the wrapped commands.
	checks []func(*rules) error
}

// New returns a policy, and logs its warnings. Each cache instance is a cache of the manager, named
// cachespec or cachespec/INSTANCE, and each dependency id is a tag, which [cache.Manager.Invalidate] takes.
func New(caches *cache.Manager, spec *Spec, config Config) (*Policy, error) {
	if caches == nil {
		return nil, errors.New("cachespec: New needs a cache manager; make one with cache.NewManager")
	}
	p := &Policy{caches: caches, config: config.withDefaults(), stores: map[string]*store{}}
	local, _ := participant.Of(caches)
	p.loadTimeout = local.Engine().(*mvcc.Engine).LoadTimeout
	p.holds.counts = map[string]int{}
	if err := p.Reload(context.Background(), spec); err != nil {
		return nil, err
	}
	if len(config.ExternalCaches) > 0 {
		p.stopPurging = caches.OnInvalidate(p.purge)
	}
	return p, nil
}

// Reload puts another spec in force, while requests are being served. If it is refused, the old one stays.
// Entries that have not changed keep their results, and the others' are invalidated.
func (p *Policy) Reload(ctx context.Context, spec *Spec) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	next, err := compile(spec, p.config)
	if err != nil {
		return err
	}
	for _, check := range p.checks {
		if err := check(next); err != nil {
			return err
		}
	}
	kept := map[string]bool{}
	for _, e := range next.entries() {
		kept[e.keyPrefix] = true
		if e.store == nil && len(e.cacheRules) > 0 {
			if e.store, err = p.storeLocked(e.instance); err != nil {
				return err
			}
		}
	}
	for _, warning := range next.warnings {
		p.config.Logger.WarnContext(ctx, "cachespec: "+warning.String())
	}
	next.serving = true
	if old := p.rules.Load(); old != nil {
		next.learnAttributes(old)
	}
	old := p.rules.Swap(next)
	if old == nil {
		return nil
	}

	// Their keys are out of reach already, but pages that consumed them, and external caches, are not.
	var changed []string
	for _, e := range old.entries() {
		if !kept[e.keyPrefix] {
			changed = append(changed, e.name)
		}
	}
	if err := p.invalidate(xa.NewContext(context.WithoutCancel(ctx), nil), distinct(changed)); err != nil {
		return fmt.Errorf("the new policy is in force, but %w", err)
	}
	return nil
}

// Warnings returns what cannot take effect in the spec that is in force. That includes each required attribute
// that requests have lacked, and none has had so far.
func (p *Policy) Warnings() []Problem {
	rules := p.rules.Load()
	return inOrder(slices.Concat(rules.warnings, rules.unsetAttributes()))
}

// Close stops the purging of external caches. It is needed only where a policy that has some is discarded
// before its manager. It may be called more than once, and always returns nil.
func (p *Policy) Close() error {
	if p.stopPurging != nil {
		p.stopPurging()
	}
	return nil
}

// adopt applies a check to the present rules, and to all later ones.
func (p *Policy) adopt(check func(*rules) error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := check(p.rules.Load())
	if err == nil {
		p.checks = append(p.checks, check)
	}
	return err
}

func (p *Policy) complain(ctx context.Context, message string, err error) {
	p.config.Logger.ErrorContext(ctx, message, "error", err)
}
