package cachespec

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/httpcache"
	"github.com/xacache/xacache/internal/mvcc"
)

// result is what the caches hold: a response, or a command's encoded result in Body. It never changes once
// stored, so hits share it. The fields are exported for the codec.
type result struct {
	Status int
	Header []field
	Body   []byte
	// Holes are where live fragments go, in order.
	Holes []hole
	// Attributes were set after the last hole.
	Attributes []attribute

	// Vary holds the request headers that it was made for.
	Vary []field
	IDs  []string

	// Created is when its age was zero, which is before it was made if it came with an Age.
	Created, Expires time.Time
	Edge, External   bool
}

type field struct {
	Name   string
	Values []string
	// Add says that the values follow those that outer handlers have set, and do not replace them.
	Add bool
}

type hole struct {
	Offset     int
	Target     string
	Attributes []attribute // those set since the hole before
}

func (r *result) trace() trace {
	t := trace{ids: r.IDs, expires: r.Expires}
	for _, vary := range r.Vary {
		t.vary = append(t.vary, vary.Name)
	}
	return t
}

// fits reports whether a request with that header may have the result.
func (r *result) fits(header http.Header) bool {
	for _, vary := range r.Vary {
		if !slices.Equal(vary.Values, header[vary.Name]) {
			return false
		}
	}
	return true
}

// variantKey returns the key to try next for a request that the result under key does not fit. The first
// variant lives under the plain key, since what a response varies by is known only once it is made.
func (r *result) variantKey(key string, header http.Header) string {
	extended := appendPart([]byte("variant"), key)
	for _, vary := range r.Vary {
		extended = appendParts(appendPart(extended, vary.Name), header[vary.Name])
	}
	return digest(extended)
}

func (r *result) fitsOnDisk() bool {
	fit := func(attributes []attribute) bool {
		return !slices.ContainsFunc(attributes, func(a attribute) bool { return !a.fitsOnDisk() })
	}
	return fit(r.Attributes) && !slices.ContainsFunc(r.Holes, func(h hole) bool { return !fit(h.Attributes) })
}

// size estimates the memory that the result takes, with the cache's records of it.
func (r *result) size() int {
	const perResult, perItem = 512, 64
	size := perResult + len(r.Body) + perItem*len(r.Attributes)
	for _, f := range slices.Concat(r.Header, r.Vary) {
		size += perItem + len(f.Name) + len(strings.Join(f.Values, ""))
	}
	for _, h := range r.Holes {
		size += len(h.Target) + perItem*(1+len(h.Attributes))
	}
	for _, id := range r.IDs {
		size += mvcc.TagOverhead + len(id)
	}
	return size
}

// storedHeader returns what a handler did to the header, less what belongs to one client or connection.
// What outer handlers had set before, they will set again.
func storedHeader(before, after http.Header, cookies Selection) (fields []field) {
	merged := httpcache.Canonical(after)
	unstored := httpcache.Unstored(merged)
	// A client counts Expires from Date, and takes off Age. So Date must not move on with each hit.
	if _, dated := merged["Date"]; !dated && len(merged["Expires"]) > 0 {
		fields = append(fields, field{Name: "Date", Values: []string{time.Now().UTC().Format(http.TimeFormat)}})
	}
	for name := range before {
		if _, kept := after[name]; !kept {
			fields = append(fields, field{Name: name})
		}
	}
	for name, values := range after {
		earlier, existed := before[name]
		canonical := http.CanonicalHeaderKey(name)
		f := field{Name: name, Values: slices.Clone(values), Add: canonical == "Set-Cookie" || canonical == "Vary"}
		if len(earlier) > 0 && len(values) >= len(earlier) && slices.Equal(earlier, values[:len(earlier)]) {
			f.Values, f.Add = f.Values[len(earlier):], true
		}
		if canonical == "Set-Cookie" {
			f.Values = slices.DeleteFunc(f.Values, func(line string) bool {
				return slices.Contains(earlier, line) || !cookies.has(httpcache.CookieName(line))
			})
		}
		unchanged := len(f.Values) == 0 && (f.Add || existed && len(earlier) == 0)
		if !unchanged && !slices.Contains(unstored, canonical) && canonical != "Age" {
			fields = append(fields, f)
		}
	}
	return fields
}

// writeHeader adds the result's header to h, with its age and the cache's status.
func (r *result) writeHeader(h http.Header, status string) {
	// One allocation gives the caller slices of its own, which outer handlers may change.
	count := 2
	for i := range r.Header {
		count += len(r.Header[i].Values)
	}
	room := make([]string, count)
	set := func(name string, add bool, values ...string) {
		if add && len(h[name]) > 0 {
			h[name] = slices.Concat(h[name], values)
			return
		}
		n := copy(room, values)
		h[name], room = room[:n:n], room[n:]
	}
	for i := range r.Header {
		set(r.Header[i].Name, r.Header[i].Add, r.Header[i].Values...)
	}
	set("Age", false, strconv.Itoa(int(max(time.Since(r.Created), 0)/time.Second)))
	set(cacheStatus, true, status)
}
