package cachespec

import (
	"context"
	"math"
	"net/http"
	"time"

	"github.com/xacache/xacache/xa"
)

const (
	// maxVariants bounds the chain of results under one key that vary by different headers.
	maxVariants = 4
	// maxWaits bounds how often a miss waits for another, when each in turn is overtaken or fails.
	maxWaits = 3
	// maxStalls bounds the whole of a miss's wait, in multiples of the load timeout.
	maxStalls = 3
)

// outcome is what a lookup found. At most one of hit, fill and failure is set; with none, refusal says why the
// caller makes a result for itself alone.
type outcome struct {
	hit     *result
	fill    *fill
	refusal error
	// failure says why the caller stopped waiting. It makes no result, or a stall would bring a run for each waiter.
	failure error

	varied    bool // some result was there, for other request headers
	collapsed bool // it waited for another miss
	tookOver  bool // that one took too long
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

func (p *Policy) lookup(ctx context.Context, e *entry, key string, header http.Header, intent intent) (o outcome) {
	var deadline time.Time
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
		own := newMaker(ctx)
		if intent == fillOrWait {
			other, taken := e.store.gates.LoadOrStore(key, own.gate)
			if taken && (own.tx == nil || other.latest().tx != own.tx) {
				if !o.collapsed {
					o.collapsed, deadline = true, time.Now().Add(maxStalls*min(p.loadTimeout, math.MaxInt64/maxStalls))
				}
				own, o.failure = other.await(ctx, min(p.config.MaxWait, p.loadTimeout), deadline)
				switch {
				case o.failure != nil:
					return o
				case own != nil:
					o.tookOver = true
				case other.ending == futile:
					return o.refused(errNotShared)
				case other.ending == abandoned:
					waits-- // clients that leave one after another must not send all the rest to the handler
					continue
				default:
					continue
				}
			}
		}
		if o.fill, err = p.beginFill(ctx, e, key, own); err != nil {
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

// unavailable logs a failure of the cache, unless the caller's own end explains it.
func (p *Policy) unavailable(ctx context.Context, err error) error {
	if tx := xa.FromContext(ctx); ctx.Err() == nil && (tx == nil || tx.Err() == nil) {
		p.complain(ctx, "cachespec: the cache failed, so the result is made afresh", err)
	}
	return errUnavailable
}
