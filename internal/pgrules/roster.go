package pgrules

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
)

// The names of the roster's tables.
const (
	RosterTable   = "xacache_roster"
	identityTable = "xacache_roster_identity"
)

var _ participant.RosterTable = (*Resource)(nil)

// RosterDDL returns the statements that create the roster in schema, or with "" in the current one.
func RosterDDL(schema string) string { return tablesIn(schema).rosterSet().ddl }

// rosterSet makes the standing part of a key. So the FOR KEY SHARE of a decision conflicts with a
// revocation, at every isolation level, and never with a heartbeat.
func (t *tables) rosterSet() tableSet {
	return tableSet{[]string{RosterTable, identityTable}, `create table if not exists ` + t.roster + ` (
  id text collate "C" primary key,
  standing text not null,
  host text not null,
  disk boolean not null,
  heartbeat timestamptz not null,
  due timestamptz not null,
  lag interval not null,
  unique (id, standing)
) with (fillfactor = 30);
create table if not exists ` + t.qualified(identityTable) + ` (
  sole boolean primary key default true check (sole),
  cluster bigint not null
);
`}
}

func (t *tables) rosterGrants() string { return t.grants(t.roster, t.qualified(identityTable)) }

// onRoster runs the script that write returns, which starts with its BEGIN, as one transaction. That is one
// message, so a client that is paused holds none of its locks.
func (r *Resource) onRoster(ctx context.Context, write func(*tables) []string) (reply Reply, err error) {
	t, err := r.resolve(ctx)
	if err != nil {
		return reply, err
	}
	err = r.Own(ctx, func(conn Conn) error {
		reply, err = conn.Query(ctx, append(slices.Insert(write(t), 1, OwnTimeouts), "commit")...)
		return err
	})
	if sqlState(err) == insufficientPrivilege {
		err = withRemedy(err, t.rosterGrants())
	}
	return reply, err
}

// Roster is participant.RosterTable's.
func (r *Resource) Roster() participant.Roster {
	if roster := r.roster.Load(); roster != nil {
		return *roster
	}
	return nil
}

// OpenRoster creates the tables if they are missing, and returns the number that tells this cluster from
// any other, which has 63 bits. The first caller's proposal becomes that number.
func (r *Resource) OpenRoster(ctx context.Context, proposal uint64) (uint64, error) {
	t, err := r.resolve(ctx)
	if err != nil {
		return 0, err
	}
	err = r.Own(ctx, func(conn Conn) error {
		return t.install(ctx, conn, "the roster", t.rosterGrants(), t.recordSet(), t.rosterSet())
	})
	if err != nil {
		return 0, err
	}
	reply, err := r.onRoster(ctx, func(t *tables) []string {
		table := t.qualified(identityTable)
		return []string{beginWrite, flushCommit,
			fmt.Sprintf("insert into %s (cluster) values (%d) on conflict do nothing", table, proposal>>1), "select cluster::text from " + table}
	})
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(reply.Value(), 10, 63)
}

// SetRoster makes the database a cluster's, unless it is already, until the returned function is called.
func (r *Resource) SetRoster(roster participant.Roster) (unset func(), err error) {
	if !r.roster.CompareAndSwap(nil, &roster) {
		return nil, errors.New("the database has joined a cluster already; close that node first")
	}
	return func() { r.roster.CompareAndSwap(&roster, nil) }, nil
}

// Presence is what a replica says of itself.
type Presence struct {
	ID       txid.Node
	Host     string
	Disk     bool
	Lag      time.Duration
	Patience time.Duration // from each heartbeat until the replica is due
}

// hostLabel returns an expression for a host's name that every database accepts. Where the encoding may lack
// some of its characters, those are written as escapes.
func hostLabel(host string) string {
	if isASCII(host) {
		return QuoteText(host)
	}
	return fmt.Sprintf("case when pg_catalog.getdatabaseencoding() in ('UTF8', 'SQL_ASCII') "+
		"then pg_catalog.convert_from(pg_catalog.decode('%x', 'hex'), 'UTF8') else %s end", host, QuoteText(strings.Trim(strconv.QuoteToASCII(host), `"`)))
}

func (t *tables) insertReplica(p Presence) string {
	return fmt.Sprintf("insert into %s (id, standing, host, disk, heartbeat, due, lag) values ('%v', '%s', %s, %t, %s, %[6]s + %s, %s)",
		t.roster, p.ID, participant.Admitted, hostLabel(p.Host), p.Disk, now, interval(p.Patience), interval(p.Lag))
}

// Admit durably gives a diskless incarnation its row and its watermark. An id is never admitted twice, not
// even after an error: a repeat that landed late could undo a revocation.
func (r *Resource) Admit(ctx context.Context, p Presence) error {
	_, err := r.onRoster(ctx, func(t *tables) []string {
		return []string{beginWrite, flushCommit, t.insertReplica(p), t.insertWatermark(p.ID.String(), 0) + "nothing"}
	})
	return err
}

// Heartbeat renews a replica's row. It returns the replicas that are not live, and false if this one has
// been revoked.
func (r *Resource) Heartbeat(ctx context.Context, p Presence) (absent []participant.Replica, admitted bool, err error) {
	reply, err := r.onRoster(ctx, func(t *tables) []string {
		set := fmt.Sprintf("set host = %s, heartbeat = %s, due = %[2]s + %s, lag = %s", hostLabel(p.Host), now, interval(p.Patience), interval(p.Lag))
		renew := fmt.Sprintf("update %s %s where id = '%v' and standing = '%s'", t.roster, set, p.ID, participant.Admitted)
		if p.Disk {
			renew = t.insertReplica(p) + " on conflict (id) do update " + set
		}
		// A heartbeat that a crash loses only makes the replica look older.
		return []string{beginWrite, "set local synchronous_commit = off", renew,
			t.selectReplicas(fmt.Sprintf("id = '%v' or standing <> '%s' or due <= %s", p.ID, participant.Admitted, now))}
	})
	if err != nil {
		return nil, false, err
	}
	replicas, err := replicasOf(reply)
	for _, replica := range replicas {
		if replica.ID == p.ID && replica.Standing == participant.Admitted {
			admitted = true
		} else {
			absent = append(absent, replica)
		}
	}
	return absent, admitted, err
}

// Resign makes a replica due at once, and revokes it unless it has a disk.
func (r *Resource) Resign(ctx context.Context, id txid.Node) error {
	_, err := r.onRoster(ctx, func(t *tables) []string {
		return []string{beginWrite, flushCommit, fmt.Sprintf(
			"update %s set due = %s, standing = case when disk then standing else '%s' end where id = '%v' and standing = '%s'",
			t.roster, now, participant.Revoked, id, participant.Admitted)}
	})
	return err
}

// Leave deletes the row of a replica with a disk, whose records and watermark are its log's business.
func (r *Resource) Leave(ctx context.Context, id txid.Node) error {
	_, err := r.onRoster(ctx, func(t *tables) []string {
		return []string{beginWrite, fmt.Sprintf("delete from %s where id = '%v' and disk", t.roster, id)}
	})
	return err
}

// Replicas is participant.RosterTable's.
func (r *Resource) Replicas(ctx context.Context) ([]participant.Replica, error) {
	reply, err := r.onRoster(ctx, func(t *tables) []string { return []string{beginRead, t.selectReplicas("true")} })
	if err != nil && !r.tables.Load().IsMissing(err) {
		return nil, fmt.Errorf("read the roster: %w", err)
	}
	return replicasOf(reply)
}

const now = "pg_catalog.now()"

func interval(d time.Duration) string {
	return fmt.Sprintf("(interval '1 microsecond' * %d)", d.Microseconds())
}

func microseconds(expression string) string {
	return "(extract(epoch from " + expression + ") * 1000000)::int8::text"
}

func (t *tables) selectReplicas(condition string) string {
	return fmt.Sprintf("select id, standing, %s, disk::text, (due <= %s)::text, %s, %s, %s from %s where %s order by host, id",
		SelectExact("host"), now, microseconds("heartbeat"), microseconds(now+" - heartbeat"), microseconds("lag"), t.roster, condition)
}

func replicasOf(reply Reply) ([]participant.Replica, error) {
	replicas := make([]participant.Replica, len(reply.Rows))
	for i, row := range reply.Rows {
		id, valid := txid.ParseNode(row[0])
		heartbeat, err1 := strconv.ParseInt(row[5], 10, 64)
		silence, err2 := strconv.ParseInt(row[6], 10, 64)
		lag, err3 := strconv.ParseInt(row[7], 10, 64)
		if !valid || errors.Join(err1, err2, err3) != nil {
			return nil, fmt.Errorf("row %q of %s is damaged; delete it", row[0], RosterTable)
		}
		replicas[i] = participant.Replica{
			ID: id, Standing: participant.Standing(row[1]), Host: strings.ToValidUTF8(DecodeExact(row[2]), "?"), Disk: row[3] == "true", Due: row[4] == "true",
			Heartbeat: time.UnixMicro(heartbeat), Silence: time.Duration(max(silence, 0)) * time.Microsecond, Lag: time.Duration(lag) * time.Microsecond,
		}
	}
	return replicas, nil
}
