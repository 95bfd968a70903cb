package main

import (
	"bytes"
	"encoding/binary"
	"encoding/xml"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	if plan := os.Getenv(crashVariable); plan != "" {
		exit(crashWithUnfinished(plan))
	}
	os.Exit(m.Run())
}

// The figures mean nothing at this size. This only keeps the benchmarks working.
func TestEveryBenchmarkRuns(t *testing.T) {
	dir := t.TempDir()
	var trace []byte
	for _, key := range zipfKeys(1000)[:2000] {
		trace = binary.BigEndian.AppendUint32(trace, uint32(key))
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "trace"), trace, 0o600))

	var out bytes.Buffer
	require.NoError(t, run(t.Context(), &out, settings{
		filter: regexp.MustCompile(""), rounds: 1, turn: time.Millisecond, shrink: 200, soak: 10 * time.Millisecond,
		traces: []string{filepath.Join(dir, "trace") + ":50"}, chart: filepath.Join(dir, "chart.svg"),
	}))
	for _, b := range benchmarks() {
		assert.Contains(t, out.String(), "\n"+b.name+"\n")
	}
	drawn, err := os.ReadFile(filepath.Join(dir, "chart.svg"))
	require.NoError(t, err)
	assert.NoError(t, xml.Unmarshal(drawn, new(struct{})))
}

func TestAMissedTargetIsReported(t *testing.T) {
	for _, c := range []struct {
		goal  target
		ratio float64
		want  string
	}{{atLeast(0.9), 0.89, "MISSED"}, {atLeast(0.9), 0.9, "met"}, {atMost(1.5), 1.51, "MISSED"}, {atMost(1.5), 1.2, "met"}} {
		var out bytes.Buffer
		(&runner{out: &out}).ratio("row", exactly(c.ratio), c.goal, "")
		assert.Contains(t, out.String(), c.want)
	}
}
