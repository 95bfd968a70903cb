// Package doctor checks that a PostgreSQL database is fit for use, and finds the prepared transactions in
// its way. It only reads.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/internal/pgrules"
)

// Level is how bad a finding is.
type Level string

// The levels. Only the last two make a server unhealthy.
const (
	OK      Level = "ok"
	Note    Level = "note"
	Warning Level = "warning"
	Error   Level = "error"
)

// Finding is the result of one check.
type Finding struct {
	Level  Level  `json:"level"`
	Check  string `json:"check"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

// Report is all that was found.
type Report struct {
	Healthy  bool       `json:"healthy"`
	Findings []Finding  `json:"findings"`
	Nodes    []Node     `json:"nodes"`
	Prepared []Prepared `json:"prepared"`
}

// Options configure an examination.
type Options struct {
	// Schema holds our tables. Empty means the connection's current schema.
	Schema string
	// Patience is the age from which a prepared transaction that blocks nobody is a warning.
	Patience time.Duration
}

type exam struct {
	Report
	Options
	tx       pgx.Tx
	readable bool            // our tables are there, and this role can read them
	live     map[string]bool // of each replica in the roster
}

// Examine runs every check, in read-only transactions.
func Examine(ctx context.Context, conn *pgx.Conn, options Options) (Report, error) {
	e := &exam{Options: options, live: map[string]bool{}, Report: Report{Nodes: []Node{}, Prepared: []Prepared{}}}
	err := e.checkFeatures(ctx, conn.PgConn())
	if err != nil || len(e.Findings) > 0 { // the other checks would only fail on such a server's catalogs
		return e.Report, err
	}
	if e.tx, err = conn.BeginTx(ctx, pgx.TxOptions{AccessMode: pgx.ReadOnly, IsoLevel: pgx.ReadCommitted}); err != nil {
		return Report{}, err
	}
	defer e.tx.Rollback(ctx)
	for _, check := range []func(context.Context) error{
		e.fixFormats, e.checkSettings, e.checkFunctions, e.checkTables, e.listNodes, e.checkOtherLogins, e.checkReplicas, e.listPrepared,
	} {
		if err := check(ctx); err != nil {
			return Report{}, err
		}
	}
	e.Healthy = !slices.ContainsFunc(e.Findings, func(f Finding) bool { return f.Level == Warning || f.Level == Error })
	return e.Report, nil
}

func (e *exam) add(level Level, check, detail, remedy string) {
	e.Findings = append(e.Findings, Finding{level, check, detail, remedy})
}

// expect adds a finding of the level, or a good one without the remedy.
func (e *exam) expect(good bool, level Level, check, detail, remedy string) {
	if good {
		level, remedy = OK, ""
	}
	e.add(level, check, detail, remedy)
}

// checkFeatures adds a finding for each thing that the library relies on and the server lacks.
func (e *exam) checkFeatures(ctx context.Context, conn *pgconn.PgConn) error {
	query := func(statements ...string) (last string, err error) {
		results, err := conn.Exec(ctx, strings.Join(statements, "; ")).ReadAll()
		for _, result := range results {
			for _, row := range result.Rows {
				last = string(row[0])
			}
		}
		return last, err
	}
	for _, feature := range pgrules.Features {
		last, err := query(append([]string{"begin isolation level read committed read only"}, feature.Script...)...)
		if _, err := query("rollback"); err != nil {
			return fmt.Errorf("check for %s: %w", feature.Name, err)
		}
		if feature.IsLacking(last, err) {
			version, _ := query("select pg_catalog.version()") // the finding stands without it
			e.add(Error, "version", fmt.Sprintf("the server, %q, lacks PostgreSQL's %s", version, feature.Name), "Use PostgreSQL 13 or later.")
		}
	}
	return nil
}

// fixFormats overrides the settings that change how the server prints what the checks read.
func (e *exam) fixFormats(ctx context.Context) error {
	_, err := e.tx.Exec(ctx, `set local datestyle = 'ISO'; set local bytea_output = 'hex'; set local quote_all_identifiers = off;
		set local extra_float_digits = 1`)
	return err
}

func (e *exam) checkSettings(ctx context.Context) error {
	var slots, used int
	var version, fsync, fullPages, synchronous string
	var standby bool
	err := e.tx.QueryRow(ctx, `select current_setting('server_version'),
		current_setting('max_prepared_transactions')::int, (select count(*) from pg_catalog.pg_prepared_xacts),
		current_setting('fsync'), current_setting('full_page_writes'), current_setting('synchronous_commit'), pg_catalog.pg_is_in_recovery()`).
		Scan(&version, &slots, &used, &fsync, &fullPages, &synchronous, &standby)
	if err != nil {
		return fmt.Errorf("read the settings: %w", err)
	}
	e.add(OK, "version", "PostgreSQL "+version, "")
	if standby {
		e.add(Error, "primary", "this server is a standby", "Connect to the primary.")
	}
	if slots == 0 {
		e.add(Note, "max_prepared_transactions", "0, which is enough for caches with one database",
			"For two databases in a transaction, or the TwoPhase protocol, set it to max_connections and restart the server.")
	} else {
		e.expect(used*5 < slots*4, Warning, "max_prepared_transactions", fmt.Sprintf("%d, of which %d in use", slots, used),
			"Settle the prepared transactions that are stuck, or raise it and restart the server.")
	}
	e.expect(fsync == "on", Error, "fsync", fsync, "Set fsync = on. Without it a power cut loses commits that caches have kept.")
	e.expect(fullPages == "on", Warning, "full_page_writes", fullPages, "Set full_page_writes = on, unless the file system cannot tear a page.")
	e.expect(synchronous != "off", Note, "synchronous_commit", synchronous,
		"Transactions with a cache turn it on for themselves. Set it to on if the others must survive a crash too.")
	return nil
}
