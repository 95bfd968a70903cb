//go:build unix

package crash

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa"
)

// topology is a choice of resources, and so of a commit protocol.
type topology struct {
	name      string
	databases []databaseConfig
	durable   bool
	noLog     bool
	// steps are those of a transfer that writes to every database.
	steps []step.Step
}

var (
	auto      = databaseConfig{Engine: postgresEngine}
	valuesOut = databaseConfig{Engine: postgresEngine, KeepValuesOut: true}
	twoPhase  = databaseConfig{Engine: postgresEngine, TwoPhase: true}

	autoDurable      = topology{name: "auto-durable", databases: []databaseConfig{auto}, durable: true, steps: stepsWith(0)}
	autoVolatile     = topology{name: "auto-volatile", databases: []databaseConfig{auto}, steps: stepsWith(0)}
	autoNoLog        = topology{name: "auto-no-log", databases: []databaseConfig{auto}, noLog: true, steps: stepsWith(0)}
	autoTwoDatabases = topology{name: "auto-two-databases", databases: []databaseConfig{auto, auto}, durable: true, steps: stepsWith(1)}
	autoValuesOut    = topology{
		name: "auto-values-out", databases: []databaseConfig{valuesOut}, durable: true,
		steps: slices.Insert(stepsWith(0), 1, step.WriteSetForced),
	}

	twoPhaseDurable      = topology{name: "two-phase-durable", databases: []databaseConfig{twoPhase}, durable: true, steps: stepsWith(1)}
	twoPhaseVolatile     = topology{name: "two-phase-volatile", databases: []databaseConfig{twoPhase}, steps: stepsWith(1)}
	twoPhaseTwoDatabases = topology{
		name: "two-phase-two-databases", databases: []databaseConfig{twoPhase, twoPhase}, durable: true, steps: stepsWith(2),
	}

	topologies = []topology{
		autoDurable, autoVolatile, autoNoLog, autoValuesOut, autoTwoDatabases,
		twoPhaseDurable, twoPhaseVolatile, twoPhaseTwoDatabases,
	}
)

// stepsWith returns the steps of a commit in which that many databases prepare.
func stepsWith(prepared int) []step.Step {
	return slices.Concat(
		[]step.Step{step.Guarded},
		slices.Repeat([]step.Step{step.BranchPrepared}, prepared),
		[]step.Step{step.Prepared, step.Decided},
		slices.Repeat([]step.Step{step.BranchCommitted}, prepared),
		[]step.Step{step.Applied, step.Published},
	)
}

// prepares reports whether some database is prepared in a commit.
func (top topology) prepares() bool { return slices.Contains(top.steps, step.BranchPrepared) }

// keepsRecords reports whether a database's commit is the decision.
func (top topology) keepsRecords() bool {
	return slices.ContainsFunc(top.databases, func(db databaseConfig) bool { return !db.TwoPhase })
}

// decidedBy reports whether a commit that has come to p is certain.
func (top topology) decidedBy(p point) bool {
	return slices.Index(top.steps, p.Step) >= slices.Index(top.steps, step.Decided)
}

// forEach runs a test on each topology, in parallel with each other and with the other tests.
func forEach(t *testing.T, tops []topology, test func(*testing.T, topology)) {
	t.Parallel()
	for _, top := range tops {
		t.Run(top.name, func(t *testing.T) {
			t.Parallel()
			test(t, top)
		})
	}
}

func those(keep func(topology) bool) []topology {
	return slices.DeleteFunc(slices.Clone(topologies), func(top topology) bool { return !keep(top) })
}

// deployment is all that a process needs to run the service.
type deployment struct {
	Databases         []databaseConfig
	LogDir            string // empty for no log
	Durable           bool
	DropLostEntries   bool
	Timeout           time.Duration // zero for patience
	CompletionTimeout time.Duration
	MonitorInterval   time.Duration // zero for the default
	GuardWait         time.Duration // of durable caches; zero for a glance
}

type databaseConfig struct {
	Engine        string
	TwoPhase      bool
	KeepValuesOut bool

	Name      string
	DSN       string
	DirectDSN string
	PoolSize  int32
}

// engine is all that the suites know of one kind of database.
type engine struct {
	// create makes an empty database that lasts as long as the test.
	create func(*testing.T) (dsn string)
	// watch adds the bank's tables to an empty database.
	watch   func(t *testing.T, dsn string) witness
	connect func(context.Context, databaseConfig) (teller, error)
	// housekeeping reports whether a client's message is sent at times that no transfer controls.
	housekeeping func(message []byte) bool
}

var engines = map[string]engine{
	postgresEngine: {create: createPostgres, watch: watchPostgres, connect: connectPostgres, housekeeping: postgresHousekeeping},
}

// teller is the service's way to one database.
type teller interface {
	resource() xa.Resource
	// post records a leg of a transfer, and returns the account's new balance.
	post(ctx context.Context, l leg) (int64, error)
	balance(ctx context.Context, account int64) (int64, error)
	// reconnect makes the next transaction start on a new connection.
	reconnect()
	close()
}

// witness is the test's way to one database, which passes neither the library nor a proxy.
type witness interface {
	balances(t *testing.T) map[int64]int64
	legs(t *testing.T) []leg
	// prepared returns the ids of the database's prepared transactions.
	prepared(t *testing.T) []string
	// records counts the commit records.
	records(t *testing.T) int64
	// endSessions terminates the service's sessions, and returns once they are gone.
	endSessions(t *testing.T)
}
