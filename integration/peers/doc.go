// Package peers tests the recovery of a cluster's replicas by each other, on real servers, with processes
// that are killed and paused. It has no code of its own.
package peers
