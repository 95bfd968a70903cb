package pgspace

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	// restPerWork makes a slow round of background work come less often.
	restPerWork = 4
	// tendEvery is the pause between sweeps, and between a listener's signs of life.
	tendEvery = 10 * time.Second
)

func (s *Store) kick() {
	select {
	case s.kicked <- struct{}{}:
	default:
	}
}

// poll asks the server, for the whole process, whether an idle waiter can go on or a listener has events. With
// neither it sends nothing.
func (s *Store) poll() {
	failing := false
	for pause := lastPause; ; {
		select {
		case <-s.life.Done():
			return
		case <-s.kicked:
			pause = firstPause
		case <-time.After(pause):
		}
		start := time.Now()
		woke, wakeErr := s.wakeIdlers(s.life)
		heard, eventErr := s.fetchEvents(s.life)
		err := errors.Join(wakeErr, eventErr)
		if err != nil && !failing && s.life.Err() == nil {
			s.logger.Warn("xacache: a shared space cannot poll its database; its waiters and listeners wait on", "error", err)
		}
		if failing = err != nil; woke || heard {
			pause = firstPause
		} else {
			pause = max(min(2*pause, lastPause), min(restPerWork*time.Since(start), tendEvery))
		}
	}
}

// wakeIdlers wakes as many idle waiters as there are entries for. Those that ask the same are one query.
func (s *Store) wakeIdlers(ctx context.Context) (woke bool, err error) {
	type question struct {
		patterns string
		take     bool
	}
	var groups [][]*waiter
	var queries []string
	places := map[question]int{}
	s.mu.Lock()
	for _, w := range s.waiters {
		if !w.waiting || w.alert || w.trying || len(w.wake) > 0 {
			continue
		}
		asked := question{patternsSQL(w.search.Patterns), w.search.Take}
		if _, known := places[asked]; !known {
			places[asked], groups = len(groups), append(groups, nil)
		}
		groups[places[asked]] = append(groups[places[asked]], w)
	}
	for i, group := range groups {
		q, mode, wanted := group[0].search, "readable", 1
		if q.Take {
			mode, wanted = "takable", len(group)
		}
		queries = append(queries, fmt.Sprintf("select %d, count(*) from %s where state = 'found' having count(*) > 0",
			i, q.findSQL(mode, wanted, q.skippedLocked(), noAbsence)))
	}
	s.mu.Unlock()
	if queries == nil {
		return false, nil
	}
	rows, err := s.glance(ctx, strings.Join(queries, ";"))
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, row := range rows {
		group := groups[number(row[0])]
		if group[0].search.Take {
			group = group[:number(row[1])]
		}
		for _, w := range group {
			s.rouseLocked(w)
		}
	}
	return len(rows) > 0, err
}

// tend does the chores.
func (s *Store) tend() {
	for pause := tendEvery; ; {
		select {
		case <-s.life.Done():
			return
		case <-time.After(pause):
		}
		more, err := s.sweep(s.life)
		if err != nil && s.life.Err() == nil {
			s.logger.Warn("xacache: a shared space could not tidy up", "task", "sweep", "error", err)
		}
		if pause = tendEvery; more {
			pause = lastPause
		}
	}
}

// sweep shows that this process's listeners are alive, and removes what has ended.
func (s *Store) sweep(ctx context.Context) (more bool, err error) {
	s.mu.Lock()
	listeners := s.listenersLocked()
	s.mu.Unlock()
	statements := s.sql("select @sweep($space)")
	if listeners != "" {
		statements = s.sql("update @registrations set heard = @now(), attached = true, lapses = lapses + (not attached)::int "+
			"where space = $space and (id, listener) in (%s);", listeners) + statements
	}
	rows, err := s.apply(ctx, statements)
	if err != nil {
		return false, err
	}
	return rows[0][0] == "t", s.pruneUnusable(ctx)
}

// pruneUnusable forgets the unusable entries that are gone.
func (s *Store) pruneUnusable(ctx context.Context) error {
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.unusable))
	s.mu.Unlock()
	if ids == nil {
		return nil
	}
	rows, err := s.glance(ctx, s.sql("select u from unnest(%s::int8[]) u where not exists (select from @live where space = $space and id = u)",
		numbers(ids)))
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, row := range rows {
		delete(s.unusable, uint64(number(row[0])))
	}
	return err
}
