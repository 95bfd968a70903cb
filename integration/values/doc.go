// Package values reads what release 1 stored and shared of values with marshalers, codecs and zones.
//
// Release 1 wrote testdata/v1, so never change it. It came from fixture_test.go, copied into a checkout of that release:
//
//	go test ./integration/values -run TestWrite -write testdata/v1
package values
