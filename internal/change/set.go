package change

import "slices"

// Kind is the extent of an item, widest first.
type Kind uint8

// The kinds.
const (
	WholeCache Kind = iota
	Tag
	Key
)

// Item is one thing that changed.
type Item struct {
	Kind  Kind
	Cache string // empty for a tag
	Name  string // the tag, or the encoded key
}

// Set is the union of some records, in a form that can be searched.
type Set map[Item]struct{}

// Add adds a record's items.
func (s Set) Add(r Record) {
	for item := range r.Items() {
		s[item] = struct{}{}
	}
}

// Covers reports whether the set changes an entry.
func (s Set) Covers(cache, key string, tags []string) bool {
	return len(s) > 0 && (s.has(Item{WholeCache, cache, ""}) || s.has(Item{Key, cache, key}) ||
		slices.ContainsFunc(tags, func(tag string) bool { return s.has(Item{Tag, "", tag}) }))
}

func (s Set) has(item Item) bool {
	_, found := s[item]
	return found
}
