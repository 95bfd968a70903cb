package cachespec

import (
	"context"
	"net/http"
	"slices"
	"time"
)

var (
	errVaryAll     = refusal("the response has Vary: *")
	errChanging    = refusal("what it depends on is being changed")
	errOvertaken   = refusal("it was invalidated while it was made")
	errAbandoned   = refusal("the request was cancelled or failed")
	errTimedOut    = refusal("its timeout passed while it was made")
	errTooLarge    = refusal("the response is too large")
	errUnshareable = refusal("the response is not shareable")
)

// run is the making of one result, whether or not it will be stored.
type run struct {
	*frame
	policy   *Policy
	entry    *entry // nil for a page that the policy does not name
	fill     *fill  // nil unless the result may be stored
	metadata Metadata
	started  time.Time
	// attributesFrom is the position of the first attribute that it sets.
	attributesFrom int
	// missingCookies are those that the request's rule looked for in vain.
	missingCookies Selection
	// refusal says why it is not stored.
	refusal error
}

// start begins a run after a lookup with that outcome. The caller defers abandon with the same context.
func (p *Policy) start(ctx context.Context, e *entry, o outcome) *run {
	r := &run{frame: newFrame(frameOf(ctx)), policy: p, entry: e, fill: o.fill, refusal: o.refusal}
	if r.fill != nil {
		r.key, r.observed = r.fill.key, true
		r.attributesFrom = r.attributes.position()
	}
	if r.observed {
		r.started = time.Now()
	}
	return r
}

// describe works out what the result depends on and how it is kept, if anything may store it.
func (r *run) describe(ctx context.Context, s *subject, m match) {
	if r.entry == nil || !r.observed {
		return
	}
	var err error
	r.metadata, err = s.metadata(r.entry, m)
	if err != nil {
		r.policy.config.Logger.DebugContext(ctx, "cachespec: a result is not stored", "name", r.entry.name, "reason", err)
	}
	if r.fill != nil && s.request != nil {
		r.missingCookies = s.missingCookies(r.entry, m.rule)
	}
	t := trace{ids: append(slices.Clip(r.metadata.DependencyIDs), r.entry.name), refusal: err}
	if m.id != "" && len(m.id) <= maxIDBytes {
		t.ids = append(t.ids, m.id)
	}
	if r.metadata.Timeout > 0 {
		t.expires = r.started.Add(r.metadata.Timeout)
	}
	r.absorb(t)
	if r.metadata.DoNotCache {
		r.refuse(errDoNotCache)
	}
}

// refuse gives up storing the result, and lets the misses that wait for it make their own.
func (r *run) refuse(reason error) {
	if r.fill != nil {
		r.fill.decline(futile)
		r.fill, r.refusal = nil, reason
	}
}

// abandon gives up a result that was not completed, so that a miss that waits for it takes over.
func (r *run) abandon(ctx context.Context) {
	if r.fill == nil {
		return
	}
	how := finished
	if ctx.Err() != nil {
		how = abandoned
	}
	r.fill.decline(how)
	r.fill, r.refusal = nil, errAbandoned
}

// store keeps a result that was made from t for a request with that header, unless something speaks against it.
func (r *run) store(ctx context.Context, made *result, t trace, header http.Header) {
	r.prepare(ctx, made, t, header)
	r.keep(ctx, made)
}

// prepare is the first half of store: it completes the result, and gives up the fill if the result is unfit.
func (r *run) prepare(ctx context.Context, made *result, t trace, header http.Header) {
	made.IDs, made.Created, made.Expires = distinct(t.ids), r.started.Add(-t.age), t.expires
	if !r.policy.config.IgnoreVary {
		for _, name := range distinct(t.vary) {
			if name == "*" {
				r.refuse(errVaryAll)
			}
			made.Vary = append(made.Vary, field{Name: name, Values: slices.Clone(header[name])})
		}
	}
	switch {
	case r.fill == nil:
	case ctx.Err() != nil: // the handler may have stopped half way
		r.abandon(ctx)
	case t.refusal != nil:
		r.refuse(t.refusal)
	case slices.ContainsFunc(t.cookies, func(name string) bool { return made.variesByCookie() || r.missingCookies.has(name) }):
		r.refuse(errNewCookie)
	case r.skips(r.entry):
		r.refuse(errSkipped)
	case !t.expires.IsZero() && time.Until(t.expires) <= 0:
		r.refuse(errTimedOut)
	}
}

// keep is the second half of store.
func (r *run) keep(ctx context.Context, made *result) {
	if fill := r.fill; fill != nil {
		r.fill = nil
		r.refusal = fill.store(ctx, made, &r.metadata)
	}
}
