// Package workers tests that each job in a space is done exactly once, into a real PostgreSQL, by worker
// processes that are killed with SIGKILL. Those that share a space also lose their connections and their server.
//
// Each test prints the seed that chooses its faults. To repeat it:
//
//	go test ./integration/workers -seed 1234
package workers
