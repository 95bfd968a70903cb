package pgrules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/txid"
)

// Feature is something of PostgreSQL's that we rely on, and that a server which speaks its protocol may lack.
type Feature struct {
	Name string
	// Script runs in a read-only transaction that is rolled back. Its last value is "true" if the feature works.
	Script []string
}

// Features are checked by their effect where they can be, since some servers accept a call and do nothing.
var Features = []Feature{
	{"advisory locks", []string{
		fmt.Sprintf("%s%d, 0)", lockCall, txid.Format),
		fmt.Sprintf("select (pg_catalog.count(*) > 0)::pg_catalog.text%sclassid::bigint = %d and pid = pg_catalog.pg_backend_pid()", holders, txid.Format),
	}},
	{"transaction ids", []string{
		"select (pg_catalog.pg_current_xact_id_if_assigned() is null and pg_catalog.pg_xact_status(null::pg_catalog.xid8) is null)::pg_catalog.text",
	}},
}

// IsLacking judges the last value and the error of the feature's script.
func (Feature) IsLacking(last string, err error) bool {
	return isUnsupported(err) || err == nil && last != "true"
}

// isUnsupported reports whether err is how a server refuses a statement that it does not know or implement.
func isUnsupported(err error) bool {
	return slices.Contains([]string{featureNotSupported, syntaxError, undefinedColumn, undefinedFunction, undefinedObject, undefinedTable}, sqlState(err))
}

// probeTimeout bounds a probe that a commit waits for.
const probeTimeout = time.Second

// verdict is whether the server is fit, as of the latest probe.
type verdict struct{ refusal error }

// probe refuses a server that is unfit, and learns what commits need to know of one that is.
func (r *Resource) probe(ctx context.Context) error {
	return r.Own(ctx, func(conn Conn) error {
		if err := r.checkFeatures(ctx, conn); err != nil {
			return err
		}
		reply, err := conn.Query(ctx, beginRead, "select "+SelectExact("nullif(current_user, session_user)")+
			", pg_catalog.current_setting('max_prepared_transactions'), "+timeLimit, "rollback")
		if err != nil {
			return err
		}
		row := reply.Rows[0]
		r.role.Store(new(DecodeExact(row[0])))
		r.CannotPrepare.Store(row[1] == "0")
		r.timeLimit.Learn(row[2])
		return nil
	})
}

func (r *Resource) checkFeatures(ctx context.Context, conn Conn) error {
	for _, feature := range Features {
		reply, err := conn.Query(ctx, slices.Concat([]string{beginRead}, feature.Script, []string{"rollback"})...)
		if conn.Status() == Aborted {
			_, _ = conn.Query(ctx, "rollback") // a failure shows in the next statement
		}
		last := Reply{Rows: reply.Rows[max(0, len(reply.Rows)-1):]}.Value()
		switch {
		case sqlState(err) == insufficientPrivilege: // it exists, and the statement that needs it names the right
		case feature.IsLacking(last, err):
			version, _ := conn.Query(ctx, "select pg_catalog.version()")
			refusal := health.NeedsOperator(fmt.Errorf("the server of %s, %q, lacks PostgreSQL's %s, without which a commit's outcome cannot be known; "+
				"use PostgreSQL 13 or later: %w", r.Name(), version.Value(), feature.Name, cmp.Or(err, errNoEffect)))
			r.verdict.Store(&verdict{refusal})
			return refusal
		case err != nil:
			return err
		}
	}
	r.verdict.Store(&verdict{})
	return nil
}

var errNoEffect = errors.New("the server accepts the call, and it has no effect")

// refusal returns why the latest probe found the server unfit, or nil.
func (r *Resource) refusal() error {
	if v := r.verdict.Load(); v != nil {
		return v.refusal
	}
	return nil
}

// explainUnfit returns the server's refusal by name if that is why a statement of ours failed, and otherwise err.
func (r *Resource) explainUnfit(ctx context.Context, err error) error {
	if !isUnsupported(err) {
		return err
	}
	_ = r.probe(ctx) // the verdict tells
	return cmp.Or(r.refusal(), err)
}
