// Package doctor checks that a PostgreSQL database is fit for use, and finds the prepared transactions in
// its way. It only reads.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

const minVersion = 13_0000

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

// Examine runs every check, in one read-only transaction.
func Examine(ctx context.Context, conn *pgx.Conn, options Options) (Report, error) {
	tx, err := conn.BeginTx(ctx, pgx.TxOptions{AccessMode: pgx.ReadOnly, IsoLevel: pgx.ReadCommitted})
	if err != nil {
		return Report{}, err
	}
	defer tx.Rollback(ctx)
	e := &exam{Options: options, tx: tx, live: map[string]bool{}, Report: Report{Nodes: []Node{}, Prepared: []Prepared{}}}
	for _, check := range []func(context.Context) error{e.checkSettings, e.checkFunctions, e.checkTables, e.listNodes, e.checkReplicas, e.listPrepared} {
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

func (e *exam) checkSettings(ctx context.Context) error {
	var number, slots, used int
	var version, fsync, fullPages, synchronous string
	var standby bool
	err := e.tx.QueryRow(ctx, `select current_setting('server_version_num')::int, current_setting('server_version'),
		current_setting('max_prepared_transactions')::int, (select count(*) from pg_catalog.pg_prepared_xacts),
		current_setting('fsync'), current_setting('full_page_writes'), current_setting('synchronous_commit'), pg_catalog.pg_is_in_recovery()`).
		Scan(&number, &version, &slots, &used, &fsync, &fullPages, &synchronous, &standby)
	if err != nil {
		return fmt.Errorf("read the settings: %w", err)
	}
	e.expect(number >= minVersion, Error, "version", "PostgreSQL "+version, "Upgrade to PostgreSQL 13 or later.")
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

// checkFunctions covers what fencing and recovery call. Every role may, unless that was revoked.
func (e *exam) checkFunctions(ctx context.Context) error {
	var role, denied string
	err := e.tx.QueryRow(ctx, `select quote_ident(current_user), coalesce(string_agg(oid::regprocedure::text, ', '), '') from pg_catalog.pg_proc
		where pronamespace = 'pg_catalog'::regnamespace and not has_function_privilege(oid, 'execute')
		and proname in ('pg_terminate_backend', 'pg_advisory_xact_lock', 'pg_advisory_xact_lock_shared', 'pg_xact_status', 'pg_lock_status')`).
		Scan(&role, &denied)
	if err != nil {
		return fmt.Errorf("read the privileges: %w", err)
	}
	if denied == "" {
		e.add(OK, "privileges", "role "+role+" can fence its own sessions", "")
	} else {
		e.add(Error, "privileges", "role "+role+" may not call "+denied, "Run: grant execute on function "+denied+" to "+role+";")
	}
	return nil
}
