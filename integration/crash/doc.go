// Package crash tests the whole library against real servers, real kills and real I/O errors.
//
// Every test runs a small bank. Its service moves money between accounts, which live in one or two
// databases and are copied in a cache. The test does it some harm and then audits it: the cache equals
// the databases, each transfer ended as its caller was told, no money is made or lost, and nothing is
// left prepared.
//
// The suites run over each entry of topologies. Another kind of database needs an entry in engines.
//
// Tests that choose random moments print their seed. To repeat one:
//
//	go test ./integration/crash -run TestKillAtRandomMoments -seed 1234
package crash
