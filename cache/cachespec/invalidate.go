package cachespec

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/xacache/xacache/xa"
)

// holds are the ids whose data some handler is changing. No result that has one is stored.
//
// A change holds its ids, invalidates them, runs, invalidates them again and lets go. So a result that is
// stored was begun after the second invalidation, or is removed by the first. Without the hold, a page made
// during the change could be served between the handler's own commit and its return.
type holds struct {
	mu     sync.Mutex
	counts map[string]int
	// lapses counts the second invalidations that failed. One defeats every result in the making.
	lapses int
}

func (h *holds) add(ids []string, count int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range ids {
		if h.counts[id] += count; h.counts[id] == 0 {
			delete(h.counts, id)
		}
	}
}

func (h *holds) lapse(count int) (total int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lapses += count
	return h.lapses
}

// allow reports whether a result with those ids, begun at that count of lapses, may be stored.
func (h *holds) allow(ids []string, lapses int) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.lapses == lapses && !slices.ContainsFunc(ids, func(id string) bool { return h.counts[id] > 0 })
}

// beginChange invalidates ids ahead of the work that changes their data. Unless it fails, the caller runs
// that work and defers endChange.
func (p *Policy) beginChange(ctx context.Context, ids []string) error {
	p.holds.add(ids, 1)
	err := p.invalidate(ctx, ids)
	if err != nil {
		p.holds.add(ids, -1)
	}
	return err
}

func (p *Policy) endChange(ctx context.Context, ids []string) {
	defer p.holds.add(ids, -1)
	if tx := xa.FromContext(ctx); tx != nil && tx.Err() != nil {
		return // the first invalidation has shared its fate
	}
	if err := p.invalidate(context.WithoutCancel(ctx), ids); err != nil {
		p.holds.lapse(1)
		p.complain(ctx, "cachespec: the invalidation after a change failed", err)
	}
}

// invalidate joins the transaction in ctx, which cannot commit without it, or else takes effect at once.
func (p *Policy) invalidate(ctx context.Context, ids []string) error {
	ids = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return len(id) > maxIDBytes }) // no result has one
	if len(ids) == 0 {
		return nil
	}
	err := p.caches.Invalidate(ctx, ids...)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("cachespec: cannot invalidate %d ids: %w", len(ids), err)
	if tx := xa.FromContext(ctx); tx != nil {
		tx.SetRollbackOnly(err)
	}
	return err
}

// purge passes committed invalidations on to the external caches.
func (p *Policy) purge(ctx context.Context, ids []string) {
	for name, purge := range p.config.ExternalCaches {
		if purge == nil {
			continue
		}
		if err := purge(ctx, slices.Clone(ids)); err != nil {
			p.config.Logger.ErrorContext(ctx, "cachespec: an external cache was not purged", "cache", name, "ids", len(ids), "error", err)
		}
	}
}
