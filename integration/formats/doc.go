// Package formats opens what earlier releases stored, and recovers it.
//
// Each directory in testdata is a small shop as a crash would have left it: its log, its two databases as
// SQL, and the branch that a third resource holds. Never change one. When a stored format changes, add another:
//
//	go test ./integration/formats -run TestWrite -write testdata/v2
package formats
