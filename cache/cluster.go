package cache

import (
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/isolation"
)

// Sharing says whether the replicas of a cluster get each other's values, which they then do through the
// database. A single process treats all four policies alike. The zero value is the default: NotShared for
// a cache, and its cache's policy for an entry.
type Sharing uint8

// The sharing policies.
const (
	// NotShared sends invalidations only. Each replica loads its own values.
	NotShared = Sharing(change.NotShared)
	// Push has every replica take a copy of each value as soon as it is stored.
	Push = Sharing(change.Push)
	// Pull asks the database on every miss, before the loader. It is for a whole cache: an entry that sets
	// it is treated as PushPull.
	Pull = Sharing(change.Pull)
	// PushPull tells the replicas which keys have a value, so that only a miss of one of those asks.
	PushPull = Sharing(change.PushPull)
)

func (s Sharing) shares() bool { return change.Sharing(s).Shares() }

// unfitForCluster returns why a cluster could not keep the cache's promises, or nil.
func (c *Config[K, V]) unfitForCluster(keysErr error) error {
	switch {
	case c.Isolation == isolation.ReadUncommitted:
		return fmt.Errorf("%w: no replica sees another's uncommitted writes; use ReadCommitted, or a manager that has not joined", errNotInCluster)
	case c.Isolation == isolation.Serializable:
		return fmt.Errorf("%w: no replica can vouch for the absence of a key, as Serializable needs; "+
			"use RepeatableRead and the database's serializable level, or a manager that has not joined", errNotInCluster)
	case keysErr != nil:
		return fmt.Errorf("%w: the replicas could not name its keys to each other: %w", errNotInCluster, keysErr)
	}
	return nil
}

// checkKnowsAbsence refuses an operation that acts on a key's having no value, where only another replica
// may know of one.
func (c *Cache[K, V]) checkKnowsAbsence(operation string) error {
	if c.manager.engine.Replicated() && !c.config.Sharing.shares() {
		return fmt.Errorf("cache %q: %s %w: a key with no value here may have one on another replica; set Config.Sharing",
			c.name, operation, errNotInCluster)
	}
	return nil
}

var errNotInCluster error = notInClusterError{}

type notInClusterError struct{}

func (notInClusterError) Error() string        { return "cannot be honoured in a cluster" }
func (notInClusterError) Is(target error) bool { return target == errors.ErrUnsupported }
