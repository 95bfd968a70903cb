package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"
)

// emit prints a command's result: as JSON, or for people through print.
func emit[T any](c *cli, cmd *cobra.Command, result T, print func(*printer)) error {
	if c.json {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	return printTo(cmd.OutOrStdout(), print)
}

func printTo(w io.Writer, print func(*printer)) error {
	p := &printer{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	print(p)
	return p.table.Flush()
}

// printer writes lines and tables. Whatever it is given stays text, and cannot steer the terminal.
type printer struct{ table *tabwriter.Writer }

func (p *printer) line(format string, args ...any) { p.row(fmt.Sprintf(format, args...)) }

// row adds a row to the table that the rows next to it make.
func (p *printer) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = printable(cell, ' ')
	}
	fmt.Fprintln(p.table, strings.Join(cells, "\t"))
}

// printable replaces the characters that do not print, and line ends by newline.
func printable(text string, newline rune) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == '\n':
			return newline
		case r == '\t':
			return ' '
		case !unicode.IsGraphic(r):
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// age is the time from since to now, rounded for reading.
func age(since, now time.Time) string {
	if since.IsZero() {
		return "unknown"
	}
	return rounded(now.Sub(since))
}

func rounded(d time.Duration) string {
	switch {
	case d >= 10*time.Second:
		return d.Round(time.Second).String()
	case d >= 10*time.Millisecond:
		return d.Round(time.Millisecond).String()
	}
	return d.Round(time.Microsecond).String()
}
