package codec

import (
	"bytes"
	"reflect"
	"slices"
)

// compiler makes the plans for a type that has passed its check. The check does not look behind a marshaler,
// where parts that cannot be stored get plans that take only their zero values.
type compiler struct {
	plans  map[reflect.Type]plan
	forKey bool
	// forCopy ignores marshalers and keeps unexported fields, as forKey does.
	forCopy bool
}

func compile(t reflect.Type, forKey bool) plan {
	c := compiler{plans: map[reflect.Type]plan{}, forKey: forKey}
	return c.plan(t)
}

// compileForCopy returns a plan that is good only for copying a plain type.
func compileForCopy(t reflect.Type) plan {
	c := compiler{plans: map[reflect.Type]plan{}, forCopy: true}
	return c.plan(t)
}

func (c *compiler) plan(t reflect.Type) plan {
	if p, ok := c.plans[t]; ok {
		return p
	}
	f := c.format(t)
	if f == nil {
		return c.structure(t)
	}
	p := &marshalerPlan{format: f, typ: t}
	c.plans[t] = p
	if !isAddress(t) {
		p.structure = c.structure(t)
	}
	return p
}

// record leaves a marshaler's plan in place while its structure is compiled.
func (c *compiler) record(t reflect.Type, p plan) {
	if c.plans[t] == nil {
		c.plans[t] = p
	}
}

// format returns the marshaler that stores t, or nil if its structure does.
func (c *compiler) format(t reflect.Type) *format {
	switch {
	case isAddress(t):
		return binaryFormat
	case c.forKey, c.forCopy: // nothing says that a marshaler agrees with ==
		return nil
	}
	f := ownFormat(t)
	if f == nil || builtinPlan(t) != nil || f.forDisplay && checkStructure(t) == nil {
		return nil
	}
	return f
}

// structure records each composite plan before it compiles the parts, which may lead back to it.
func (c *compiler) structure(t reflect.Type) plan {
	if p := builtinPlan(t); p != nil {
		return p
	}
	switch t.Kind() {
	case reflect.Float32, reflect.Float64, reflect.Complex64, reflect.Complex128:
		return floatPlan{kind: t.Kind(), inKey: c.forKey}
	case reflect.Array:
		if c.isByte(t.Elem()) {
			return byteArrayPlan{len: t.Len()}
		}
		p := &arrayPlan{len: t.Len()}
		c.record(t, p)
		p.elements = c.elements(t)
		return p
	case reflect.Slice:
		if c.isByte(t.Elem()) {
			return scalarPlan{reflect.Slice}
		}
		p := &slicePlan{}
		c.record(t, p)
		p.elements = c.elements(t)
		return p
	case reflect.Pointer:
		p := &pointerPlan{boxed: canBeNil(t.Elem().Kind())}
		c.record(t, p)
		p.target = c.plan(t.Elem())
		return p
	case reflect.Map:
		if !immutable(t.Key()) {
			return nilPlan{}
		}
		p := &mapPlan{}
		c.record(t, p)
		p.key, p.elem = c.plan(t.Key()), c.plan(t.Elem())
		return p
	case reflect.Struct:
		p := &structPlan{}
		c.record(t, p)
		p.fields, p.omitted = c.fields(t)
		return p
	case reflect.Interface:
		return dynamicPlan{}
	case reflect.Func, reflect.Chan, reflect.UnsafePointer:
		return nilPlan{}
	default:
		return scalarPlan{t.Kind()}
	}
}

func (c *compiler) isByte(t reflect.Type) bool {
	return t.Kind() == reflect.Uint8 && c.format(t) == nil
}

func (c *compiler) elements(t reflect.Type) elements {
	return elements{elem: c.plan(t.Elem()), immutable: immutable(t.Elem())}
}

func (c *compiler) fields(t reflect.Type) (fields []field, omitted []reflect.StructField) {
	for f := range t.Fields() {
		switch {
		case !holdsData(f):
		case !c.forKey && !c.forCopy && !isReachable(f) && t != userinfoType:
			omitted = append(omitted, f)
		default:
			name := storedName(t, f)
			fields = append(fields, field{
				name: name, storedName: appendString(nil, name),
				index: f.Index[0], immutable: immutable(f.Type), plan: c.plan(f.Type),
			})
		}
	}
	slices.SortFunc(fields, func(a, b field) int { return bytes.Compare(a.storedName, b.storedName) })
	return fields, omitted
}
