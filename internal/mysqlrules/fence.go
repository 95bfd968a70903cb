package mysqlrules

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

const (
	// slots limits the open branches of one node in one resource. It is the cube of the hexadecimal digits.
	slots     = 16 * 16 * 16
	slotTries = 64
)

// fenceLocks are the named locks by which a branch's session is found after its client has gone. Anyone
// can ask who holds a lock, but listing locks or other users' sessions takes privileges. So every name is
// one that recovery can work out. A branch gives the names a character set, because MariaDB compares their bytes.
type fenceLocks struct {
	// branch is named after the xid.
	branch string
	// slot is a random one of the node's. Trying them all finds every open branch.
	node string
	slot int
	// run, followed by the session's id, shows which run uses the session. It is taken first and never
	// released, so a session of the live run cannot be mistaken for an earlier one's. It blocks nobody.
	// It is empty for another manager's branch.
	run string
}

func (r *Resource) locksOf(xid xa.Xid) fenceLocks {
	locks := fenceLocks{branch: branchLock(xid), slot: rand.IntN(slots)}
	id, ours := txid.Of(xid)
	if locks.node = r.nodePrefix(id.Node); ours {
		locks.run = runPrefix(locks.node, id.Run)
	}
	return locks
}

// digest keeps a name within the 64 characters that a lock may have.
func digest(text string, bytes int) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:bytes])
}

func branchLock(xid xa.Xid) string { return "xacache." + digest(xid.String(), 16) }

func (r *Resource) nodePrefix(node txid.Node) string {
	return "xacache." + digest(node.String()+r.Name(), 10) + "."
}

func runPrefix(node string, run uint64) string { return node + strconv.FormatUint(run, 36) + "." }

func (l *fenceLocks) slotName() string { return l.node + strconv.Itoa(l.slot) }

func (l *fenceLocks) takeSlot() string { return "get_lock(_utf8mb4'" + l.slotName() + "', 0)" }

// take returns the columns that take the locks, the slot last.
func (l *fenceLocks) take() string {
	columns := "get_lock(_utf8mb4'" + l.branch + "', 0), " + l.takeSlot()
	if l.run == "" {
		return columns
	}
	return "get_lock(concat(_utf8mb4'" + l.run + "', connection_id()), 0), " + columns
}

// confirm reads the reply to take, and finds another slot if that one was held.
func (l *fenceLocks) confirm(ctx context.Context, c *conn, taken []string) error {
	last := len(taken) - 1
	if slices.ContainsFunc(taken[:last], func(result string) bool { return result != "1" }) {
		return errors.New("another session holds the branch's named lock; is a copy of the log in use?")
	}
	for try, result := 1, taken[last]; result != "1"; try++ {
		if try == slotTries {
			return fmt.Errorf("close to %d transactions are open on this database, which is the limit; set MaxOpenConns below that", slots)
		}
		l.slot = rand.IntN(slots)
		reply, err := c.Query(ctx, "select "+l.takeSlot()+" limit 1")
		if err != nil {
			return err
		}
		result = reply.Value()
	}
	return nil
}

func (l *fenceLocks) release() string {
	return "do release_lock(_utf8mb4'" + l.slotName() + "'), release_lock(_utf8mb4'" + l.branch + "')"
}

// Fence is participant.Database's.
func (r *Resource) Fence(ctx context.Context, xid xa.Xid) error {
	find := holdersOf(ctx, "select is_used_lock('"+branchLock(xid)+"')")
	return r.drain(ctx, true, func(conn sqlresource.Conn) ([][]string, error) {
		rows, err := find(conn)
		if err == nil && len(rows) == 0 {
			err = checkPrimary(ctx, conn)
		}
		return rows, err
	})
}

// FenceEarlierRuns is participant.Database's.
func (r *Resource) FenceEarlierRuns(ctx context.Context, run txid.Run) error {
	const digits = "(select 0 as n union all select 1 union all select 2 union all select 3 union all select 4 union all select 5 " +
		"union all select 6 union all select 7 union all select 8 union all select 9 union all select 10 union all select 11 " +
		"union all select 12 union all select 13 union all select 14 union all select 15)"
	node := r.nodePrefix(run.Node)
	// The limit makes the server ask once for each slot, and not again for the outer condition.
	others := holdersOf(ctx, fmt.Sprintf("select holder, slot from (select is_used_lock(concat('%s', a.n * 256 + b.n * 16 + c.n)) as holder, "+
		"a.n * 256 + b.n * 16 + c.n as slot from %[2]s a, %[2]s b, %[2]s c limit %d) slots "+
		"where holder is not null and is_used_lock(concat('%s', holder)) is null", node, digits, slots, runPrefix(node, run.Number)))
	if !run.Anonymous {
		return r.drain(ctx, true, others)
	}
	return r.drain(ctx, false, func(conn sqlresource.Conn) ([][]string, error) {
		rows, err := others(conn)
		if err != nil {
			return nil, err
		}
		// Only the sessions of the run's first look count, or a busy neighbour would keep it waiting for ever.
		found, _ := r.awaited.LoadOrStore(run, slices.Clone(rows))
		return slices.DeleteFunc(rows, func(row []string) bool {
			return !slices.ContainsFunc(found.([][]string), func(first []string) bool { return slices.Equal(first, row) })
		}), nil
	})
}

// holders returns a row for each session that is in the way. The session's id comes first.
type holders func(sqlresource.Conn) ([][]string, error)

func holdersOf(ctx context.Context, query string) holders {
	return func(conn sqlresource.Conn) ([][]string, error) {
		reply, err := conn.Query(ctx, query)
		return slices.DeleteFunc(reply.Rows, func(row []string) bool { return row[0] == "" }), err
	}
}

// drain returns once no holder is left. A session lets go of its named locks only after its transaction
// has ended or been detached. One that may not be killed is waited for.
func (r *Resource) drain(ctx context.Context, kill bool, find holders) error {
	var remedy string
	var left []string
	for attempt := 0; ; attempt++ {
		// One connection finds and kills, because ids start again when the server does.
		err := r.Own(ctx, func(conn sqlresource.Conn) error {
			rows, err := find(conn)
			if err != nil {
				return err
			}
			left = left[:0]
			for _, row := range rows {
				left = append(left, row[0])
			}
			for i := 0; kill && i < len(left); i++ {
				_, err := conn.Query(ctx, "kill connection "+left[i])
				switch number := errorNumber(err); {
				case number == killDenied:
					remedy = "; to end them sooner, grant this user CONNECTION_ADMIN (CONNECTION ADMIN on MariaDB)"
				case err != nil && number != unknownThread:
					return err
				}
			}
			return nil
		})
		if err == nil && len(left) == 0 {
			return nil
		}
		if err == nil {
			err = sqlresource.BackOff(ctx, attempt)
		}
		if err != nil && remedy != "" {
			err = health.NeedsOperator(err)
		}
		if err != nil && len(left) > 0 {
			return fmt.Errorf("fence %s: sessions %s could still commit%s: %w", r.Name(), strings.Join(left, ", "), remedy, err)
		}
		if err != nil {
			return fmt.Errorf("fence %s: %w", r.Name(), err)
		}
	}
}
