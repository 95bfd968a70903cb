package pgspace

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"
)

const (
	// restPerWork makes a slow round of background work come less often.
	restPerWork = 4
	// tendEvery is the pause between sweeps, and between a listener's signs of life.
	tendEvery = 10 * time.Second
	// maxPollPause and maxRetryPause limit the pause after a poll that was slow, and after one that failed.
	maxPollPause  = 2 * time.Second
	maxRetryPause = 250 * time.Millisecond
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
	lastBeat := time.Now()
	for pause := lastPause; ; {
		select {
		case <-s.life.Done():
			return
		case <-s.kicked:
			pause = firstPause
		case <-time.After(pause):
		}
		start := time.Now()
		s.polling.begin()
		var beatErr error
		if time.Since(lastBeat) >= tendEvery {
			if beatErr = s.heartbeat(s.life); beatErr == nil {
				lastBeat = start
			}
		}
		woke, wakeErr := s.wakeIdlers(s.life)
		heard, eventErr := s.fetchEvents(s.life)
		err := cmp.Or(wakeErr, eventErr, beatErr)
		s.report(&s.polling, err)
		switch {
		case woke || heard:
			pause = firstPause
		case err != nil:
			pause = min(2*pause, maxRetryPause)
		default:
			pause = max(min(2*pause, lastPause), min(restPerWork*time.Since(start), maxPollPause))
		}
	}
}

// heartbeat shows that this process's listeners are alive.
func (s *Store) heartbeat(ctx context.Context) error {
	s.mu.Lock()
	listeners := s.listenersLocked()
	s.mu.Unlock()
	if listeners == "" {
		return nil
	}
	_, err := s.apply(ctx, s.sql("update @registrations set heard = @now(), attached = true, "+
		"lapses = lapses + (not attached)::int where space = $space and (id, listener) in (%s)", listeners))
	return err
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
