package ops

import (
	"context"
	"time"

	"github.com/xacache/xacache/internal/participant"
)

// Roster is the replicas of a cluster at one moment.
type Roster struct {
	// Replicas is empty, and not nil, outside a cluster.
	Replicas []Replica `json:"replicas"`
}

// Replica is one of them.
type Replica struct {
	ID    string `json:"id"`
	Host  string `json:"host"`
	Disk  bool   `json:"disk"`
	State string `json:"state"`
	// Heartbeat is its last, by the database's clock, and LagSeconds how far its caches were behind then.
	Heartbeat      time.Time `json:"heartbeat"`
	SilenceSeconds float64   `json:"silence_seconds"`
	LagSeconds     float64   `json:"lag_seconds"`
}

// The states of a replica, beside participant.Revoked and participant.Settled.
const (
	ReplicaLive   = "live"
	ReplicaSilent = "silent" // its heartbeat is overdue
)

// ReadRoster returns the replicas in the rosters of the databases.
func ReadRoster(ctx context.Context, tables ...participant.RosterTable) (Roster, error) {
	roster := Roster{Replicas: []Replica{}}
	for _, table := range tables {
		rows, err := table.Replicas(ctx)
		if err != nil {
			return roster, err
		}
		for _, row := range rows {
			state := string(row.Standing)
			if row.Live() {
				state = ReplicaLive
			} else if row.Standing == participant.Admitted {
				state = ReplicaSilent
			}
			roster.Replicas = append(roster.Replicas, Replica{
				ID: row.ID.String(), Host: row.Host, Disk: row.Disk, State: state,
				Heartbeat: row.Heartbeat, SilenceSeconds: row.Silence.Seconds(), LagSeconds: row.Lag.Seconds(),
			})
		}
	}
	return roster, nil
}
