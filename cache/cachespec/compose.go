package cachespec

import (
	"net/http"
	"net/url"
	"slices"
)

var errUnplaced = refusal("a live fragment was not written straight to the response")

// composer cuts the live fragments out of a handler's output, and makes the page depend on the consumed ones.
type composer struct {
	page        *result
	rule        *cacheRule
	consumesAll bool
	output      []byte
	attributes  *attributes

	// outputFrom and attributesFrom are where the part since the last hole begins.
	outputFrom, attributesFrom int
	trace                      trace
	// inlined says that some hole was filled here, and not left to the edge.
	inlined bool
}

func (c *composer) compose(t trace) trace {
	c.trace = t
	c.page.Body = make([]byte, 0, len(c.output))
	c.walk(t.inclusions, 0, true, "")
	c.page.Attributes = c.advance(len(c.output), c.attributes.position())
	return c.trace
}

// walk goes through the inclusions of a frame whose output begins at base, and which was given that query.
func (c *composer) walk(inclusions []*inclusion, base int, placed bool, query string) {
	for _, in := range inclusions {
		target := *in.target
		target.RawQuery = overlay(target.RawQuery, query)
		switch {
		case c.consumes(in):
			c.trace.absorb(&in.trace)
			c.walk(in.inclusions, base+in.start, placed && in.placed, target.RawQuery)
		case c.trace.refusal != nil: // the offsets of a response that was cut short mean nothing
		case !placed || !in.placed || base+in.start < c.outputFrom || base+in.end > len(c.output):
			c.trace.refusal = errUnplaced
		default:
			attributes := c.advance(base+in.start, in.attributesFrom)
			c.page.Holes = append(c.page.Holes, hole{len(c.page.Body), target.String(), attributes})
			c.outputFrom, c.attributesFrom, c.inlined = base+in.end, in.attributesTo, c.inlined || !in.tag
		}
	}
}

// advance adds the output up to an offset to the page, and returns the attributes to save up to a position.
func (c *composer) advance(offset, position int) []attribute {
	c.page.Body = append(c.page.Body, c.output[c.outputFrom:offset]...)
	return c.attributes.between(c.attributesFrom, position, c.rule.properties.DropAttributes)
}

// consumes reports whether a fragment becomes part of the page. One that tells users apart does so only if
// the page does too.
func (c *composer) consumes(in *inclusion) bool {
	selection := c.rule.properties.ConsumeSubfragments
	if c.consumesAll && !selection.All {
		selection = Selection{All: true}
	}
	return !in.live && selection.has(in.names...) &&
		!slices.ContainsFunc(in.personal, func(k *component) bool { return !c.rule.distinguishes(k) })
}

// assemble answers with a stored page, and fills its holes.
func (x *exchange) assemble(w http.ResponseWriter, o outcome) trace {
	page, f, recorder := o.hit, newFrame(frameOf(x.request.Context())), x.newRecorder(w)
	r := x.enter(f, w, recorder)
	f.absorb(page.trace())
	attributesFrom := f.attributes.position()

	offered, copied := page, *x
	recorder.judge = func(int, http.Header) error { return nil }
	recorder.sending = func(early error) {
		if f.absorb(trace{refusal: early}); early != nil {
			offered = nil
		}
		if copied.includer == nil && (copied.capability != noESI || page.External) {
			copied.instructEdge(w.Header(), offered, f.visit.hasTags.Load())
		}
	}
	page.writeHeader(w.Header(), o.hitStatus())
	recorder.WriteHeader(page.Status)
	if r.Method == http.MethodHead {
		_ = recorder.send(errReadOnly) // there is no body to fail
		return trace{}
	}

	from := 0
	for _, hole := range page.Holes {
		_, _ = recorder.Write(page.Body[from:hole.Offset]) // a failure shows in the next write too
		from = hole.Offset
		f.attributes.add(hole.Attributes...)
		target, err := url.Parse(hole.Target)
		in := &inclusion{target: target}
		if err == nil {
			err = f.include(recorder, r, in)
		}
		if err != nil && recorder.sent {
			panic(http.ErrAbortHandler) // the client must not take half a page for a whole one
		} else if err != nil { // only the handler knows what to do without its fragment
			recorder.reset()
			f.attributes.undo(attributesFrom)
			return x.render(w, outcome{refusal: errFragmentFailed})
		}
		if !in.tag {
			offered = nil
		}
	}
	f.attributes.add(page.Attributes...)
	_, _ = recorder.Write(page.Body[from:])
	_ = recorder.send(nil) // a client that has gone cannot be told
	return f.snapshot()
}
