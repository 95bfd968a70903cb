package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
)

func clusterBenchmarks() []benchmark {
	return []benchmark{{"cluster-writers", clusterWriters}, {"cluster-lag", clusterLag}, {"cluster-hit", clusterHit}, {"cluster-poll", clusterPoll}}
}

// replica returns a diskless service with a volatile cache, which has joined the cluster in dsn.
func (c *closers) replica(ctx context.Context, dsn string, config cluster.Config) (*service, error) {
	pool, err := c.pool(ctx, dsn)
	if err != nil {
		return nil, err
	}
	return c.service(ctx, serviceConfig{pool: pool, cluster: &config, cache: cache.Config[int64, int64]{MaxEntries: 2 * hotEntries}})
}

// follower starts a replica, and has it poll until it costs what it would after an hour. The server plans a
// statement anew for each of its first five runs, which would be half of a turn's polls.
func (c *closers) follower(ctx context.Context, dsn string) error {
	s, err := c.replica(ctx, dsn, cluster.Config{})
	for i := 0; i < 10 && err == nil; i++ {
		err = s.node.Sync(ctx)
	}
	return err
}

// clusterWriters compares a writer that two others follow with one that is alone. The followers run only
// during the first one's turns.
func clusterWriters(ctx context.Context, r *runner) error {
	dsn, err := r.database(ctx, 0)
	if err != nil {
		return err
	}
	pool, err := r.pool(ctx, dsn)
	if err != nil {
		return err
	}
	alone, err := r.warmService(ctx, serviceConfig{pool: pool})
	if err != nil {
		return err
	}
	joined, err := r.warmService(ctx, serviceConfig{pool: pool, cluster: new(cluster.Config)})
	if err != nil {
		return err
	}
	var followers closers
	r.onClose(followers.close)
	r.beforeTurn = func(name string) error {
		err := followers.close()
		for i := 0; i < 2 && err == nil && name == "followed"; i++ {
			err = followers.follower(ctx, dsn)
		}
		return err
	}
	defer func() { r.beforeTurn = nil }()
	for _, clients := range []int{1, 16} {
		all, err := r.race(ctx, clients, joined.transfers("followed"), alone.transfers("alone"))
		if err != nil {
			return err
		}
		r.throughput("a writer with two followers, "+plural(clients), all[0], all[1], atLeast(0.80))
	}
	return nil
}

// clusterLag times each change from the return of its commit until a follower has stopped serving the key.
func clusterLag(ctx context.Context, r *runner) error {
	dsn, err := r.database(ctx, 0)
	if err != nil {
		return err
	}
	writer, err := r.replica(ctx, dsn, cluster.Config{})
	if err != nil {
		return err
	}
	var mu sync.Mutex
	committed, heard := map[int64]time.Time{}, map[int64][]time.Time{}
	const followers = 2
	var nodes []*cluster.Node
	var managers []*cache.Manager
	for range followers {
		follower, err := r.replica(ctx, dsn, cluster.Config{})
		if err != nil {
			return err
		}
		nodes, managers = append(nodes, follower.node), append(managers, follower.caches)
		_, err = follower.balances.Listen(cache.Listener[int64, int64]{Scope: cache.RemoteScope, QueueSize: 1 << 20,
			Handle: func(_ context.Context, event cache.Event[int64, int64]) {
				mu.Lock()
				defer mu.Unlock()
				heard[event.Key] = append(heard[event.Key], time.Now())
			}})
		if err != nil {
			return err
		}
	}
	load, err := r.race(ctx, poolSize, contender{"writers", func(ctx context.Context, c *client) error {
		key := time.Now().UnixNano()*poolSize + int64(c.number) // is used once
		err := writer.tm.Run(ctx, func(ctx context.Context) error {
			return errors.Join(update(ctx, writer.db, c.twoAccounts(), nil), writer.balances.Put(ctx, key, 0))
		})
		now := time.Now()
		mu.Lock()
		defer mu.Unlock()
		committed[key] = now
		return err
	}})
	for i := range followers {
		err = errors.Join(err, nodes[i].Sync(ctx), managers[i].Close()) // which waits for the listener
	}
	if err != nil {
		return err
	}
	var lags sample
	for key, at := range committed {
		if len(heard[key]) != followers {
			return fmt.Errorf("%d of %d followers heard of a commit", len(heard[key]), followers)
		}
		for _, then := range heard[key] {
			lags.latencies = append(lags.latencies, max(then.Sub(at), 0))
		}
	}
	p50, p99 := series{samples: []sample{lags}}.percentiles()
	r.ratio("p99 lag from commit to invalidation, in ms", exactly(p99.Seconds()*1000), atMost(50),
		fmt.Sprintf("p50 %v, at %.0f commits/s", short(p50), load[0].perSecond()))
	return nil
}

func clusterHit(ctx context.Context, r *runner) error {
	dsn, err := r.database(ctx, 0)
	if err != nil {
		return err
	}
	// The bound only has to outlast a poll that the busy readers hold up.
	joined, err := r.replica(ctx, dsn, cluster.Config{MaxStaleness: time.Minute})
	if err != nil {
		return err
	}
	entries := hotEntries / r.shrink
	alone, err := r.service(ctx, serviceConfig{cache: cache.Config[int64, int64]{MaxEntries: 2 * hotEntries}})
	if err != nil {
		return err
	}
	// Filled in the same way, since that decides how their entries lie in memory.
	if err := errors.Join(joined.putRange(ctx, 0, entries), alone.putRange(ctx, 0, entries)); err != nil {
		return err
	}
	keys := zipfKeys(entries)
	for _, clients := range []int{1, runtime.GOMAXPROCS(0)} {
		all, err := r.race(ctx, clients, joined.getsAndPuts("joined", keys, 0), alone.getsAndPuts("alone", keys, 0))
		if err != nil {
			return err
		}
		r.cost("time of a hit in a cluster, "+plural(clients), all[0], all[1], batch, atMost(1.2))
	}
	return nil
}

// clusterPoll measures what one follower costs: a poll that finds nothing, and each change that one finds.
// The times include the follower's own work, so the server's share is less.
func clusterPoll(ctx context.Context, r *runner) error {
	dsn, err := r.database(ctx, 0)
	if err != nil {
		return err
	}
	follower, err := r.replica(ctx, dsn, cluster.Config{MaxStaleness: time.Hour, PollInterval: 20 * time.Minute, Retention: time.Hour})
	if err != nil {
		return err
	}
	sync := contender{"Sync", func(ctx context.Context, _ *client) error { return follower.node.Sync(ctx) }}
	for _, clients := range []int{1, 64} {
		all, err := r.race(ctx, clients, sync)
		if err != nil {
			return err
		}
		r.note("strict reads, %s: %s", plural(clients), all[0].describe())
	}

	writer, err := r.replica(ctx, dsn, cluster.Config{Retention: time.Hour})
	if err != nil {
		return err
	}
	written, err := measure(ctx, writer.transfers("writers"), poolSize, time.Duration(r.rounds)*r.turn, 0)
	if err != nil {
		return err
	}
	elapsed, err := timed(func() error { return follower.node.Sync(ctx) })
	r.note("catching up with %d commits of two keys: %v each", len(written.latencies), short(elapsed/time.Duration(len(written.latencies))))
	return err
}
