package anomalies_test

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"text/tabwriter"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

var rewrite = flag.Bool("rewrite", false, "write the schedules' results anew")

const (
	waited     = "waits; "
	conflicted = "conflict"
)

// column is a store at one level.
type column struct {
	name    string
	tm      *txm.Manager
	options txm.Options
	store   store
}

func columns(t *testing.T) (all []column) {
	for i, name := range []string{"RU", "RC", "RR", "SER"} {
		tm, store := newCacheStore(t, levels[i])
		all = append(all, column{name, tm, txm.Options{}, store})
	}
	tm, store := newPostgresStore(t)
	return append(all,
		column{"PostgreSQL RC", tm, txm.Options{Isolation: sql.LevelReadCommitted}, store},
		column{"PostgreSQL RR", tm, txm.Options{Isolation: sql.LevelRepeatableRead}, store},
		column{"PostgreSQL SER", tm, txm.Options{Isolation: sql.LevelSerializable}, store},
	)
}

type schedule struct {
	title     string
	steps     []string
	anomalous []string // for each step, the results that count towards the anomaly
}

func parseSchedule(text string) schedule {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	s := schedule{title: lines[0]}
	for _, line := range lines[3:] {
		cells := strings.Split(line, "|")
		s.steps, s.anomalous = append(s.steps, strings.TrimSpace(cells[0])), append(s.anomalous, strings.TrimSpace(cells[1]))
	}
	return s
}

func (s schedule) isAnomaly(results []string) bool {
	for i, wanted := range s.anomalous {
		if wanted != "" && !slices.Contains(strings.Split(wanted, " or "), strings.TrimPrefix(results[i], waited)) {
			return false
		}
	}
	return true
}

func (s schedule) format(columns []column, results [][]string) string {
	var text bytes.Buffer
	fmt.Fprintf(&text, "%s\n\n", s.title)
	table := tabwriter.NewWriter(&text, 0, 0, 1, ' ', 0)
	row := func(step, anomalous string, cell func(column int) string) {
		fmt.Fprintf(table, "%s\t| %s", step, anomalous)
		for i := range columns {
			fmt.Fprintf(table, "\t| %s", cell(i))
		}
		fmt.Fprintln(table)
	}
	row("step", "anomaly", func(column int) string { return columns[column].name })
	for i, step := range s.steps {
		row(step, s.anomalous[i], func(column int) string { return results[column][i] })
	}
	_ = table.Flush() // into memory
	return regexp.MustCompile(` +\n`).ReplaceAllString(text.String(), "\n")
}

func TestHermitage(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	require.Len(t, paths, 14)
	manual, err := os.ReadFile("../../docs/isolation.md")
	require.NoError(t, err)

	columns := columns(t)
	for _, path := range paths {
		want, err := os.ReadFile(path)
		require.NoError(t, err)
		s := parseSchedule(string(want))
		results, summary := make([][]string, len(columns)), "| "+s.title+" |"
		for i, c := range columns {
			if results[i] = c.play(t, s.steps); s.isAnomaly(results[i]) {
				summary += " possible |"
			} else {
				summary += " – |"
			}
		}
		if got := s.format(columns, results); *rewrite {
			require.NoError(t, os.WriteFile(path, []byte(got), 0o644))
		} else {
			assert.Equal(t, string(want), got, path)
		}
		assert.True(t, bytes.Contains(manual, []byte(summary+"\n")), "docs/isolation.md lacks the row\n%s", summary)
	}
}

// actor is one transaction of a schedule.
type actor struct {
	ctx     context.Context
	failed  bool
	pending chan string // the result of the step that it is taking
	step    int
}

// play takes the steps in order. One that blocks is left running, and noted as having waited.
func (c column) play(t *testing.T, steps []string) []string {
	require.NoError(t, c.store.reset(t.Context(), map[string]int{"x": 10, "y": 20}))
	results, actors := make([]string, len(steps)), map[string]*actor{"-": {ctx: t.Context()}}
	for i, step := range steps {
		words := strings.Fields(step)
		a := actors[words[0]]
		if a == nil {
			ctx, err := c.tm.BeginWith(t.Context(), c.options)
			require.NoError(t, err)
			defer c.tm.Rollback(ctx)
			a = &actor{ctx: ctx}
			actors[words[0]] = a
		}
		require.Nil(t, a.pending, "%s: the transaction is still waiting", step)
		if a.failed {
			continue
		}
		result := make(chan string, 1)
		a.pending, a.step = result, i
		go func() { result <- c.take(a.ctx, words[1], words[2:]) }()

		for running := true; running; {
			waiting := 0
			for _, a := range actors {
				if len(a.pending) > 0 {
					result := <-a.pending
					results[a.step] += result
					a.pending, a.failed = nil, result == conflicted
				} else if a.pending != nil {
					waiting++
				}
			}
			running = waiting > 0 && waiting != c.store.blocked(t)
		}
		if a.pending != nil {
			results[i] = waited
		}
	}
	return results
}

func (c column) take(ctx context.Context, verb string, args []string) string {
	result, err := c.apply(ctx, verb, args)
	switch {
	case errors.Is(err, xa.ErrConflict):
		return conflicted
	case err != nil:
		return "error: " + err.Error()
	}
	return result
}

func (c column) apply(ctx context.Context, verb string, args []string) (string, error) {
	number := func(i int) int {
		n, _ := strconv.Atoi(args[i]) // a slip shows in the results
		return n
	}
	switch verb {
	case "get":
		value, err := c.store.get(ctx, args[0])
		return strconv.Itoa(value), err
	case "put":
		return "ok", c.store.put(ctx, args[0], number(1))
	case "scan":
		rows, err := c.store.scan(ctx, parseCondition(args))
		return formatRows(rows), err
	case "add":
		count, err := c.store.add(ctx, parseCondition(args[1:]), number(0))
		return fmt.Sprintf("%d rows", count), err
	case "delete":
		count, err := c.store.delete(ctx, parseCondition(args))
		return fmt.Sprintf("%d rows", count), err
	case "commit":
		return "ok", c.tm.Commit(ctx)
	case "rollback":
		return "ok", c.tm.Rollback(ctx)
	}
	return "", fmt.Errorf("unknown step %q", verb)
}

func formatRows(rows map[string]int) string {
	if len(rows) == 0 {
		return "none"
	}
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(rows)) {
		pairs = append(pairs, fmt.Sprintf("%s=%d", key, rows[key]))
	}
	return strings.Join(pairs, " ")
}
