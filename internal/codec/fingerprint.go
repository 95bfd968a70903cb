package codec

import (
	"hash/fnv"
	"slices"
	"strconv"
)

// description spells out a stored shape. Its wording is part of the stored format: changing it
// changes every fingerprint.
type description struct {
	text []byte
	path []plan // the plans being described, outermost first
}

func (d *description) word(s string) { d.text = append(append(d.text, s...), ' ') }

// nested describes p by its parts, or by how far out it lies if the type is recursive.
func (d *description) nested(p plan, name string, parts ...plan) {
	if i := slices.Index(d.path, p); i >= 0 {
		d.word("^" + strconv.Itoa(len(d.path)-i))
		return
	}
	d.path = append(d.path, p)
	d.word(name)
	for _, part := range parts {
		part.describe(d)
	}
	d.path = d.path[:len(d.path)-1]
}

func fingerprint(p plan) uint64 {
	var d description
	p.describe(&d)
	h := fnv.New64a()
	_, _ = h.Write(d.text)
	return h.Sum64()
}
