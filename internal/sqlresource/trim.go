package sqlresource

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
)

// The tasks under which Trim reports to Health.
const (
	trimTask      = "trimming commit records"
	abandonedTask = "deleting the commit records of managers that are gone"
)

// cleanUpPause is the time between an anonymous owner's looks for what others have abandoned.
const cleanUpPause = 5 * time.Minute

// Trim says which of an owner's records are to go: those from First to Through that are not in Keep, and
// those in Released, which an earlier Trim kept. Through is the new watermark.
type Trim struct {
	Owner          string
	First, Through uint64
	Keep, Released []uint64
}

// List returns the numbers with commas between.
func List(seqs []uint64) string {
	texts := make([]string, len(seqs))
	for i, seq := range seqs {
		texts[i] = strconv.FormatInt(Bigint(seq), 10)
	}
	return strings.Join(texts, ",")
}

// TrimState is what Trim remembers from one call to the next. A Tables embeds it.
type TrimState struct {
	cursor      atomic.Pointer[trimCursor]
	nextCleanUp atomic.Pointer[time.Time]
}

// State is Tables's.
func (s *TrimState) State() *TrimState { return s }

// trimCursor is where the latest Trim that is known to have committed left off: up to through, the owner has no
// record but those in kept. The next starts there, because a server that must keep deleted rows for an old
// snapshot would read them all again.
type trimCursor struct {
	owner   string
	through uint64
	kept    []uint64 // in order
}

// trimTo returns the Trim that leads from c, which may be nil, to next.
func (c *trimCursor) trimTo(next *trimCursor) Trim {
	trim := Trim{Owner: next.owner, Through: next.through, Keep: next.kept}
	if c == nil || c.owner != next.owner || c.through > next.through {
		return trim
	}
	trim.First = c.through + 1
	below, _ := slices.BinarySearch(next.kept, trim.First)
	trim.Keep = next.kept[below:]
	for _, seq := range c.kept {
		if _, stays := slices.BinarySearch(next.kept, seq); !stays {
			trim.Released = append(trim.Released, seq)
		}
	}
	return trim
}

// Trim is participant.RecordTable's.
func (r *Resource) Trim(ctx context.Context, owner string, through uint64, keep []uint64, check func(participant.Page) error) error {
	next := &trimCursor{owner, through, slices.Sorted(slices.Values(keep))}
	var veto error
	err := r.withTables(ctx, func(t Tables, conn Conn) error {
		err := r.trim(ctx, t, conn, next, func(earlier participant.Page) error {
			veto = check(earlier)
			return veto
		})
		if veto != nil {
			t.State().cursor.Store(nil) // the database may have been restored, with records that were gone
		} else if err != nil {
			return t.MarkIncurable(fmt.Errorf("delete commit records: %w", t.Explain(err)))
		}
		return nil
	})
	if !errors.Is(ctx.Err(), context.Canceled) {
		r.Health.Record(trimTask, err)
	}
	if veto != nil {
		return veto
	}
	return err
}

func (r *Resource) trim(ctx context.Context, t Tables, conn Conn, next *trimCursor, check func(participant.Page) error) error {
	state := t.State()
	trim := state.cursor.Load().trimTo(next)
	reply, err := t.BeginTrim(ctx, conn, trim)
	if t.IsMissing(err) {
		return errors.Join(err, check(participant.Page{}))
	}
	if err != nil {
		return err
	}
	earlier, recent, err := pageOf(reply, false)
	if err != nil {
		return err
	}
	if err := check(earlier); err != nil {
		return err
	}
	anonymous := IsAnonymous(trim.Owner)
	if len(earlier.Records) > 0 || earlier.Watermark != trim.Through || anonymous && !recent {
		if err := t.CommitTrim(ctx, conn, trim, reply); err != nil {
			return err
		}
	} else if _, err := conn.Query(ctx, "rollback"); err != nil {
		return err
	}
	state.cursor.Store(next)
	if due := state.nextCleanUp.Load(); anonymous && (due == nil || time.Now().After(*due)) {
		state.nextCleanUp.Store(new(time.Now().Add(cleanUpPause)))
		// A failure holds up nothing of this manager's, so it does not count against readiness.
		r.Health.Record(abandonedTask, health.NeedsOperator(retireAbandoned(ctx, t, conn, trim.Owner, false)))
	}
	return nil
}
