package cachespec

import (
	"context"
	"net/http"
	"time"

	"github.com/xacache/xacache/xa"
)

const (
	// maxVariants bounds the chain of results under one key that vary by different headers.
	maxVariants = 4
	// maxWaits bounds how often a miss waits for another, when each in turn is overtaken or abandoned.
	maxWaits = 3
)

// outcome is what a lookup found. At most one of hit and fill is set; with neither, refusal says why the
// caller makes a result for itself alone.
type outcome struct {
	hit     *result
	fill    *fill
	refusal error

	varied    bool // some result was there, for other request headers
	collapsed bool // it waited for another miss
}

// intent is what a lookup may do about a miss.
type intent uint8

const (
	readOnly intent = iota
	// fillAlone does not wait for others. Their results may come only with their commits, and so need
	// locks that the caller's transaction holds.
	fillAlone
	fillOrWait
)

// intentWithin is the intent of work in the middle of a request or a transaction.
func intentWithin(ctx context.Context) intent {
	if xa.FromContext(ctx) != nil {
		return fillAlone
	}
	return fillOrWait
}

var (
	errUnavailable = refusal("the cache is unavailable")
	errReadOnly    = refusal("the request is for part of a response")
	errNotShared   = refusal("another request's response was not stored")
	errWaitedLong  = refusal("another request's response is taking too long")
	errVariants    = refusal("the responses vary in too many ways")
)

// gate is closed to the misses of a key while one of them makes the result. They then look in the cache
// again, and never take the result from its maker, so all that they can get is what was fit to store.
type gate struct {
	opened chan struct{}
	tx     xa.Transaction
	// futile, set before it opens, says that the next result is unlikely to be stored either.
	futile bool
}

func (p *Policy) lookup(ctx context.Context, e *entry, key string, header http.Header, intent intent) (o outcome) {
	for variants, waits := 0, 0; ; {
		found, _, err := e.store.Get(ctx, key)
		switch {
		case err != nil:
			return o.refused(p.unavailable(ctx, err))
		case found != nil && found.fits(header):
			o.hit = found
			return o
		case found != nil:
			if variants++; variants == maxVariants {
				return o.refused(errVariants)
			}
			key, o.varied = found.variantKey(key, header), true
			continue
		case intent == readOnly:
			return o.refused(errReadOnly)
		case waits == maxWaits || frameOf(ctx).making(key):
			return o.refused(errNotShared)
		}

		waits++
		own := &gate{opened: make(chan struct{}), tx: xa.FromContext(ctx)}
		if intent == fillOrWait {
			other, taken := e.store.gates.LoadOrStore(key, own)
			if taken && (own.tx == nil || other.tx != own.tx) {
				o.collapsed = true
				if err := p.await(ctx, other); err != nil {
					return o.refused(err)
				}
				continue
			}
		}
		if o.fill, err = p.beginFill(ctx, e.store, key, own); err != nil {
			return o.refused(p.unavailable(ctx, err))
		} else if o.fill != nil {
			return o
		}
	}
}

func (o outcome) refused(reason error) outcome {
	o.refusal = reason
	return o
}

func (p *Policy) await(ctx context.Context, g *gate) error {
	select {
	case <-g.opened:
		if g.futile {
			return errNotShared
		}
		return nil
	case <-ctx.Done():
	case <-time.After(p.config.MaxWait):
	}
	return errWaitedLong
}

// unavailable logs a failure of the cache, unless the caller's own end explains it.
func (p *Policy) unavailable(ctx context.Context, err error) error {
	if tx := xa.FromContext(ctx); ctx.Err() == nil && (tx == nil || tx.Err() == nil) {
		p.complain(ctx, "cachespec: the cache failed, so the result is made afresh", err)
	}
	return errUnavailable
}
