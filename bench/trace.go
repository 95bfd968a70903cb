package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/maypok86/otter/v2"
	"github.com/ulikunitz/xz"

	"github.com/xacache/xacache/cache"
)

// hitRatios replays the traces named by -trace. A miss puts its key.
func hitRatios(ctx context.Context, r *runner) error {
	for _, trace := range r.traces {
		colon := strings.LastIndex(trace, ":")
		if colon < 0 {
			return fmt.Errorf("-trace %q has no capacities; write FILE:300,1200", trace)
		}
		keys, err := readTrace(trace[:colon])
		if err != nil {
			return err
		}
		for text := range strings.SplitSeq(trace[colon+1:], ",") {
			capacity, err := strconv.Atoi(text)
			if err != nil || capacity < 1 {
				return fmt.Errorf("-trace %q: the capacity %q is not a positive number", trace, text)
			}
			if err := r.replay(ctx, fmt.Sprintf("hits on %s, capacity %d", filepath.Base(trace[:colon]), capacity), keys, capacity); err != nil {
				return err
			}
		}
	}
	return nil
}

// replay takes several rounds, since otter's hits differ from one cache to the next.
func (r *runner) replay(ctx context.Context, label string, keys []int64, capacity int) error {
	var ours, peer, ratios []float64
	for range r.rounds {
		hits, err := ourHits(ctx, keys, capacity)
		if err != nil {
			return err
		}
		peerHits := otterHits(keys, capacity)
		ours, peer, ratios = append(ours, hits), append(peer, peerHits), append(ratios, hits/peerHits)
	}
	percent, theirs := 100/float64(len(keys)), spreadOf(peer)
	r.ratio(label, spreadOf(ratios), atLeast(1), fmt.Sprintf("ours %.1f%%; otter %.1f%% (%.1f–%.1f)",
		spreadOf(ours).median*percent, theirs.median*percent, theirs.low*percent, theirs.high*percent))
	return nil
}

func readTrace(path string) ([]int64, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if xz.ValidHeader(data[:min(len(data), xz.HeaderLen)]) {
		reader, err := xz.NewReader(bytes.NewReader(data))
		if err == nil {
			data, err = io.ReadAll(reader)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	if len(data) == 0 || len(data)%4 != 0 {
		return nil, fmt.Errorf("%s has %d bytes, so it is not a run of 32-bit keys", path, len(data))
	}
	keys := make([]int64, len(data)/4)
	for i := range keys {
		keys[i] = int64(binary.BigEndian.Uint32(data[4*i:]))
	}
	return keys, nil
}

func ourHits(ctx context.Context, keys []int64, capacity int) (hits float64, err error) {
	var c closers
	defer func() { err = errors.Join(err, c.close()) }()
	s, err := c.service(ctx, serviceConfig{cache: cache.Config[int64, int64]{MaxEntries: capacity}})
	for i := 0; err == nil && i < len(keys); i++ {
		var found bool
		if _, found, err = s.balances.Get(ctx, keys[i]); found {
			hits++
		} else if err == nil {
			err = s.balances.Put(ctx, keys[i], 0)
		}
	}
	return hits, err
}

func otterHits(keys []int64, capacity int) (hits float64) {
	// A synchronous executor keeps it within its capacity, as ours is.
	peer := otter.Must(&otter.Options[int64, int64]{MaximumSize: capacity, Executor: func(task func()) { task() }})
	defer peer.StopAllGoroutines()
	for _, key := range keys {
		if _, found := peer.GetIfPresent(key); found {
			hits++
		} else {
			peer.Set(key, 0)
		}
	}
	return hits
}
