package anomalies_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/isolation"
)

// Each key holds a list, and every append adds an element that no other does. So the last element of a list
// names a version and its writer, and the one before names the version that it replaced. A key that was
// evicted or has expired starts a new list, which has no order against the old one.

// transaction is one entry of a history.
type transaction struct {
	committed bool
	reads     [][]int
	appends   [][]int // the lists that it wrote
}

type anomaly string

const (
	lostUpdate       anomaly = "two appends to one version"
	dirtyWrite       anomaly = "an append to a version that did not commit"
	abortedRead      anomaly = "G1a"
	intermediateRead anomaly = "G1b"
	circularFlow     anomaly = "G0 or G1c"
	snapshotCycle    anomaly = "G-single or G-nonadjacent"
	anyCycle         anomaly = "G2-item"
)

// forbiddenFrom gives the weakest level that forbids each anomaly.
var forbiddenFrom = map[anomaly]isolation.Level{
	lostUpdate: isolation.ReadUncommitted, dirtyWrite: isolation.ReadUncommitted,
	abortedRead: isolation.ReadCommitted, intermediateRead: isolation.ReadCommitted, circularFlow: isolation.ReadCommitted,
	snapshotCycle: isolation.RepeatableRead, anyCycle: isolation.Serializable,
}

func forbiddenAt(level isolation.Level, found []anomaly) []anomaly {
	return slices.DeleteFunc(slices.Clone(found), func(a anomaly) bool {
		return slices.Index(levels, forbiddenFrom[a]) > slices.Index(levels, level)
	})
}

// graph holds the transactions that must come after each.
type graph map[int][]int

func (g graph) add(from, to int) {
	if from != to {
		g[from] = append(g[from], to)
	}
}

func check(history []transaction) (found []anomaly) {
	writer, successor := map[int]int{}, map[int]int{} // by version: who wrote it, and who replaced it
	for i, tx := range history {
		for _, list := range tx.appends {
			writer[list[len(list)-1]] = i
		}
	}
	depends, antiDepends := graph{}, graph{}
	for i, tx := range history {
		for _, list := range tx.appends {
			if !tx.committed || len(list) < 2 {
				continue
			}
			replaced := list[len(list)-2]
			if _, taken := successor[replaced]; taken {
				found = append(found, lostUpdate)
			}
			if !history[writer[replaced]].committed {
				found = append(found, dirtyWrite)
			}
			successor[replaced] = i
			depends.add(writer[replaced], i)
		}
	}
	for i, tx := range history {
		for _, list := range tx.reads {
			version := list[len(list)-1]
			source := writer[version]
			next, replaced := successor[version]
			switch {
			case source == i:
			case !history[source].committed:
				found = append(found, abortedRead)
			case replaced && next == source:
				found = append(found, intermediateRead)
			case tx.committed:
				if depends.add(source, i); replaced {
					antiDepends.add(i, next)
				}
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(append(found, cycles(depends, antiDepends)...))))
}

func cycles(depends, antiDepends graph) (found []anomaly) {
	// A snapshot allows a cycle only if two anti-dependencies follow each other in it.
	snapshot, all := graph{}, graph{}
	for from, targets := range depends {
		for _, to := range targets {
			snapshot[from] = append(append(snapshot[from], to), antiDepends[to]...)
		}
		all[from] = slices.Clone(targets)
	}
	for from, targets := range antiDepends {
		all[from] = append(all[from], targets...)
	}
	for kind, g := range map[anomaly]graph{circularFlow: depends, snapshotCycle: snapshot, anyCycle: all} {
		if g.hasCycle() {
			found = append(found, kind)
		}
	}
	return found
}

func (g graph) hasCycle() bool {
	onPath, done := map[int]bool{}, map[int]bool{}
	var visit func(int) bool
	visit = func(node int) bool {
		if onPath[node] || done[node] {
			return onPath[node]
		}
		onPath[node] = true
		cyclic := slices.ContainsFunc(g[node], visit)
		onPath[node], done[node] = false, true
		return cyclic
	}
	for node := range g {
		if visit(node) {
			return true
		}
	}
	return false
}

func TestTheCheckerNamesEachAnomaly(t *testing.T) {
	type lists = [][]int
	start := transaction{true, nil, lists{{1}, {2}}}
	for name, c := range map[string]struct {
		history []transaction
		want    []anomaly
	}{
		"serial":        {[]transaction{{true, lists{{2}}, lists{{1, 3}}}, {true, lists{{1, 3}}, lists{{2, 4}}}}, nil},
		"lost update":   {[]transaction{{true, nil, lists{{1, 3}}}, {true, nil, lists{{1, 4}}}}, []anomaly{lostUpdate}},
		"dirty write":   {[]transaction{{false, nil, lists{{1, 3}}}, {true, nil, lists{{1, 3, 4}}}}, []anomaly{dirtyWrite}},
		"aborted read":  {[]transaction{{false, nil, lists{{1, 3}}}, {true, lists{{1, 3}}, nil}}, []anomaly{abortedRead}},
		"intermediate":  {[]transaction{{true, nil, lists{{1, 3}, {1, 3, 4}}}, {true, lists{{1, 3}}, nil}}, []anomaly{intermediateRead}},
		"circular flow": {[]transaction{{true, lists{{2, 4}}, lists{{1, 3}}}, {true, lists{{1, 3}}, lists{{2, 4}}}}, []anomaly{circularFlow, snapshotCycle, anyCycle}},
		"read skew":     {[]transaction{{true, nil, lists{{1, 3}, {2, 4}}}, {true, lists{{1}, {2, 4}}, nil}}, []anomaly{snapshotCycle, anyCycle}},
		"write skew":    {[]transaction{{true, lists{{2}}, lists{{1, 3}}}, {true, lists{{1}}, lists{{2, 4}}}}, []anomaly{anyCycle}},
	} {
		assert.ElementsMatch(t, c.want, check(append(c.history, start)), name)
	}
}
