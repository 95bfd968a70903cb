package cachespec

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"

	"github.com/xacache/xacache/internal/codec"
	"github.com/xacache/xacache/internal/member"
)

// Command returns execute with the policy's command entry of that name applied to it. Without such an
// entry it only calls execute, until a reload brings one.
//
// Components read the methods and fields of C: getProductId finds GetProductID or ProductID. A delayed
// invalidation also reads those of R. Results are stored by value, and errors are never stored. A page or
// command that calls the function comes to depend on whatever its result does.
//
// Concurrent misses wait for one of them. A call whose context ends during that wait returns the cause, without
// running execute.
//
// Command fails if the entry names a member that the types lack, or caches an R that cannot be copied.
func Command[C, R any](p *Policy, name string, execute func(context.Context, C) (R, error)) (func(context.Context, C) (R, error), error) {
	c := &command[C, R]{policy: p, name: className(name), execute: execute}
	if c.codec, c.codecErr = codec.For[R](); c.codecErr == nil {
		c.shape = strconv.FormatUint(c.codec.Fingerprint(), 16)
		if layout := c.codec.Layout(); layout != 0 {
			c.shape += "." + strconv.FormatUint(layout, 16)
		}
	}
	if err := p.adopt(c.check); err != nil {
		return nil, err
	}
	return c.call, nil
}

type command[C, R any] struct {
	policy   *Policy
	name     string
	execute  func(context.Context, C) (R, error)
	codec    *codec.Codec[R]
	codecErr error
	// shape keeps apart the results of another version of R.
	shape string
}

// check refuses rules that could not be applied to the command.
func (c *command[C, R]) check(rules *rules) error {
	e := rules.commands[c.name]
	if e == nil {
		return nil
	}
	var f findings
	require := func(components []*component, types ...reflect.Type) {
		for _, k := range components {
			if k.obstacle == nil && !slices.ContainsFunc(types, func(t reflect.Type) bool { return member.Has(t, k.ID) }) {
				f.fail(k.origin, "the command %s is a %v, which has no exported method or field for %q; add one, or correct the id", c.name, types[0], k.ID)
			}
		}
	}
	commandType := reflect.TypeFor[C]()
	for _, rule := range e.cacheRules {
		require(rule.components, commandType)
		if c.codecErr != nil && !rule.properties.DoNotCache {
			f.fail(e.origin, "the result of the command %s cannot be cached: %v", c.name, c.codecErr)
		}
	}
	for _, rule := range e.dependencies {
		require(rule.components, commandType, reflect.TypeFor[R]())
	}
	for _, rule := range e.invalidations {
		if e.properties.DelayInvalidations {
			require(rule.components, commandType, reflect.TypeFor[R]())
		} else {
			require(rule.components, commandType)
		}
	}
	return f.err()
}

func (c *command[C, R]) call(ctx context.Context, input C) (output R, err error) {
	s := subject{rules: c.policy.rules.Load(), command: input}
	e := s.rules.commands[c.name]
	if e == nil {
		return c.execute(ctx, input)
	}
	if !e.properties.DelayInvalidations {
		if ids := s.invalidationIDs(e); len(ids) > 0 {
			if err := c.policy.beginChange(ctx, ids); err != nil {
				return output, err
			}
			defer c.policy.endChange(ctx, ids)
		}
		return c.fetch(ctx, &s, e, input)
	}

	if output, err = c.fetch(ctx, &s, e, input); err != nil {
		return output, err
	}
	s.result = output
	if err := c.policy.invalidate(context.WithoutCancel(ctx), s.invalidationIDs(e)); err != nil {
		return output, fmt.Errorf("the command %s has run, but %w", c.name, err)
	}
	return output, nil
}

// fetch returns the stored result, or makes one.
func (c *command[C, R]) fetch(ctx context.Context, s *subject, e *entry, input C) (R, error) {
	caller := frameOf(ctx)
	m := s.match(e, c.shape, nil)
	if m.refusal == nil && caller.skips(e) {
		m.refusal = errSkipped
	}
	o := outcome{refusal: m.refusal}
	if m.refusal == nil {
		o = c.policy.lookup(ctx, e, m.key, nil, intentWithin(ctx))
	}
	if o.failure != nil {
		caller.absorb(trace{refusal: errAbandoned})
		return *new(R), o.failure
	}
	if o.hit != nil {
		output, err := c.codec.Decode(o.hit.Body)
		if err == nil {
			caller.absorb(o.hit.trace())
			return output, nil
		}
		o = outcome{refusal: c.policy.unavailable(ctx, err)}
	}

	run := c.policy.start(ctx, e, o)
	defer run.abandon(ctx)
	output, err := c.execute(run.bind(ctx), input)
	if err == nil {
		s.result = output
	}
	run.describe(ctx, s, m) // only now, so that dependency ids can read the result
	t := run.snapshot()
	caller.absorb(t)
	if err != nil || run.fill == nil {
		if ctx.Err() == nil { // otherwise the failure is this caller's own, and a waiter takes over
			run.refuse(err)
		}
		return output, err
	}
	encoded, err := c.codec.AppendWithin(nil, output, int(min(c.policy.config.MaxResponseBytes, math.MaxInt32)))
	switch {
	case errors.Is(err, codec.ErrTooLarge):
		run.refuse(errTooLarge)
	case err != nil:
		run.refuse(c.policy.unavailable(ctx, err))
	default:
		t.vary = nil
		run.store(ctx, &result{Body: encoded}, t, nil)
	}
	return output, nil
}
