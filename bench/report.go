package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"html"
	"io"
	"math"
	"slices"
	"time"
)

// runner is what a benchmark works with.
type runner struct {
	settings
	out     io.Writer
	heading string // printed before the next line
	results []result
	// beforeRound, if set, restocks what a round uses up.
	beforeRound func() error
	// beforeTurn, if set, is told whose turn comes.
	beforeTurn func(name string) error

	closers         // of the present benchmark
	servers closers // of the whole run
	started servers
}

// closers undo things in the reverse of the order in which they were done.
type closers []func() error

func (c *closers) onClose(undo func() error) { *c = append(*c, undo) }

func (c *closers) close() (err error) {
	for _, undo := range slices.Backward(*c) {
		err = errors.Join(err, undo())
	}
	*c = nil
	return err
}

// target is the bound that a ratio should keep. The zero value is none.
type target struct {
	bound  float64
	atMost bool
}

func atLeast(bound float64) target { return target{bound, false} }
func atMost(bound float64) target  { return target{bound, true} }

func (t target) String() string {
	if t.atMost {
		return fmt.Sprintf("≤ %.2f", t.bound)
	}
	return fmt.Sprintf("≥ %.2f", t.bound)
}

func (t target) metBy(ratio float64) bool { return ratio == t.bound || ratio < t.bound == t.atMost }

type result struct {
	label  string
	ratio  spread
	target target
}

func (r *runner) note(format string, args ...any) {
	if r.heading != "" {
		fmt.Fprintf(r.out, "\n%s\n", r.heading)
		r.heading = ""
	}
	fmt.Fprintf(r.out, "  "+format+"\n", args...)
}

func (r *runner) ratio(label string, ratio spread, goal target, detail string) {
	verdict := ""
	if goal != (target{}) {
		r.results = append(r.results, result{label, ratio, goal})
		if verdict = goal.String() + " met"; !goal.metBy(ratio.median) {
			verdict = goal.String() + " MISSED"
		}
	}
	r.note("%-52s %6.2f (%.2f–%.2f)  %-14s %s", label, ratio.median, ratio.low, ratio.high, verdict, detail)
}

// throughput reports ours over peer, where more is better.
func (r *runner) throughput(label string, ours, peer series, goal target) {
	r.ratio(label, ours.over(peer), goal, ours.describe()+"; "+peer.describe())
}

// cost reports our time for one of the batch's operations over the peer's, where less is better.
func (r *runner) cost(label string, ours, peer series, batch int, goal target) {
	each := func(s series) string { return fmt.Sprintf("%s %.1f ns", s.name, 1e9/s.perSecond()/float64(batch)) }
	r.ratio(label, peer.over(ours), goal, each(ours)+"; "+each(peer))
}

func (s series) describe() string {
	p50, p99 := s.percentiles()
	return fmt.Sprintf("%s %.0f/s, p50 %v, p99 %v", s.name, s.perSecond(), short(p50), short(p99))
}

// short keeps three digits.
func short(d time.Duration) time.Duration {
	return d.Round(time.Duration(max(1, math.Pow10(int(math.Log10(float64(max(d, 1))))-2))))
}

func plural(clients int) string {
	if clients == 1 {
		return "1 client"
	}
	return fmt.Sprintf("%d clients", clients)
}

// chart draws how far each result is from its target, so that right of the line is always good.
func chart(results []result) []byte {
	const rowHeight, labelWidth, unit, widest = 22, 400, 140, 2.0
	height := rowHeight*len(results) + 50
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="830" height="%d" font-family="sans-serif" font-size="12">`+"\n", height)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="#fff"/>`)
	for i, result := range results {
		margin, colour := result.ratio.median/result.target.bound, "#2f7d5b"
		if result.target.atMost {
			margin = 1 / cmp.Or(margin, 1/widest)
		}
		if !result.target.metBy(result.ratio.median) {
			colour = "#c2452d"
		}
		y := 30 + i*rowHeight
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text>`, labelWidth-8, y+12, html.EscapeString(result.label))
		fmt.Fprintf(&svg, `<rect x="%d" y="%d" width="%.0f" height="16" fill="%s"/>`, labelWidth, y, min(margin, widest)*unit, colour)
		fmt.Fprintf(&svg, `<text x="%.0f" y="%d">%.2f, target %v</text>`+"\n", labelWidth+widest*unit+8, y+12, result.ratio.median, result.target)
	}
	fmt.Fprintf(&svg, `<line x1="%[1]d" x2="%[1]d" y1="22" y2="%[2]d" stroke="#000"/><text x="%[1]d" y="16" text-anchor="middle">target; longer is better, cut at twice</text>`+"\n",
		labelWidth+unit, height-16)
	fmt.Fprintln(&svg, `</svg>`)
	return svg.Bytes()
}
