package doctor

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
)

type replica struct {
	ID, Host, Standing string
	Disk, Due          bool
	SilenceSeconds     float64
}

// checkReplicas reads the roster, if the database has one that this role may read.
func (e *exam) checkReplicas(ctx context.Context) error {
	if !e.readable {
		return nil
	}
	var present bool
	table := e.table(pgrules.RosterTable)
	err := e.tx.QueryRow(ctx, `select coalesce(has_table_privilege(to_regclass($1::text), 'select'), false)`, table).Scan(&present)
	if err != nil || !present {
		return err
	}
	rows, _ := e.tx.Query(ctx, `select id, host, standing, disk, due <= pg_catalog.clock_timestamp(),
		extract(epoch from pg_catalog.clock_timestamp() - heartbeat)::float8 from `+table+` order by host, id`)
	replicas, err := pgx.CollectRows(rows, pgx.RowToStructByPos[replica])
	if err != nil {
		return fmt.Errorf("read the roster: %w", err)
	}
	live := 0
	for _, r := range replicas {
		e.live[r.ID] = r.Standing == string(participant.Admitted) && !r.Due
		if e.live[r.ID] {
			live++
		} else if r.Standing != string(participant.Settled) {
			e.addSilent(r)
		}
	}
	e.add(OK, "replicas", fmt.Sprintf("%d live", live), "")
	return nil
}

func (e *exam) addSilent(r replica) {
	silence := time.Duration(r.SilenceSeconds * float64(time.Second))
	level, remedy := Note, "A live replica settles it within seconds. Start one if there is none, and otherwise see what their logs wait for."
	if r.Disk {
		remedy = "Only its own disk has its decisions. Start it, or if it is gone for good, run: txctl retire " + r.ID
	}
	if silence >= e.Patience {
		level = Warning
	}
	e.add(level, "replicas", fmt.Sprintf("replica %s on %s has been silent for %v", r.ID, r.Host, silence.Round(time.Second)), remedy)
}
