package cachespec

import (
	"slices"
	"strings"
)

// settings are the names of what can limit caching in a rule, whether as an element or an attribute.
var settings = []string{"timeout", "inactivity", "required", "value", "not-value", "index", "multipleIDs"}

// settingStems are parts of the words that people use when they guess at the name of such a setting.
var settingStems = []string{"cach", "time", "ttl", "expir", "maxage", "consum", "privat", "persist", "store"}

// mayLimitCaching reports whether an unknown name could have been meant to limit what is cached, or for how long.
func mayLimitCaching(name string) bool {
	return slices.ContainsFunc(settingStems, func(stem string) bool { return strings.Contains(letters(name), stem) }) ||
		slices.ContainsFunc(slices.Concat(settings, propertyNames), func(known string) bool { return known != "description" && resembles(name, known) })
}

// resembles reports whether name is within a few typing errors of a known one.
func resembles(name, known string) bool {
	name, known = letters(name), letters(known)
	limit := 2 + len(known)/10
	return len(name) <= len(known)+limit && editDistance(name, known) <= limit
}

// letters returns a name in lower case, without its separators.
func letters(name string) string {
	return strings.NewReplacer("-", "", "_", "", " ", "", ".", "").Replace(strings.ToLower(name))
}

// editDistance is the Levenshtein distance between the bytes of two strings.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
