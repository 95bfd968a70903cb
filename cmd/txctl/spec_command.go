package main

import (
	"maps"
	"slices"
	"strings"

	"github.com/xacache/xacache/cache/cachespec"
)

// commandEntry returns the command entry that counts for a name, or nil.
func commandEntry(spec *cachespec.Spec, name string) *cachespec.Entry {
	isNamed := func(other string) bool {
		return strings.TrimSuffix(other, ".class") == strings.TrimSuffix(name, ".class")
	}
	for i, entry := range spec.Entries {
		if entry.Class == cachespec.ClassCommand && slices.ContainsFunc(entry.Names, isNamed) {
			return &spec.Entries[i]
		}
	}
	return nil
}

// commandOf stands in for a command with nested maps, whose keys are spelt as the entry's components spell them.
func commandOf(entry *cachespec.Entry, fields []string) (map[string]any, error) {
	// spellings leads from the normal form of each path that the entry reads to the ways in which it is written.
	spellings, written := map[string][][]string{}, map[string]bool{}
	for _, component := range componentsOf(entry) {
		path := append([]string{component.ID}, component.Chain...)
		for i := range path {
			key := memberKey(path[:i+1])
			spellings[key] = append(spellings[key], path[:i+1])
		}
		written[strings.Join(path, ".")] = true
	}
	values := map[string][]string{}
	for _, pair := range fields {
		name, value, ok := strings.Cut(pair, "=")
		key := memberKey(strings.Split(name, "."))
		if !ok {
			return nil, usagef("--field %q has no value; write name=value", pair)
		} else if spellings[key] == nil {
			return nil, usagef("--field %q is not read by the entry, which reads %q", name, slices.Sorted(maps.Keys(written)))
		}
		values[key] = append(values[key], value)
	}

	command := map[string]any{}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		for _, path := range spellings[key] {
			owner, last := command, path[len(path)-1]
			for _, name := range path[:len(path)-1] {
				if _, isOwner := owner[name].(map[string]any); !isOwner {
					owner[name] = map[string]any{}
				}
				owner = owner[name].(map[string]any)
			}
			if owner[last] = values[key]; len(values[key]) == 1 {
				owner[last] = values[key][0]
			}
		}
	}
	return command, nil
}

func componentsOf(entry *cachespec.Entry) (components []cachespec.Component) {
	for _, rule := range entry.CacheIDs {
		components = append(components, rule.Components...)
	}
	for _, rule := range slices.Concat(entry.Dependencies, entry.Invalidations) {
		components = append(components, rule.Components...)
	}
	return components
}

// memberKey is the same for the Java and the Go spelling of a path, such as getProductId and ProductID.
func memberKey(path []string) string {
	names := make([]string, len(path))
	for i, name := range path {
		names[i] = strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(name), "get"), "is")
	}
	return strings.Join(names, ".")
}
