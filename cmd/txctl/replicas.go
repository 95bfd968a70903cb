package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/xacache/xacache/internal/ops"
)

const replicasName = "replicas"

func (c *cli) replicasCommand() *cobra.Command {
	return c.targeted(&cobra.Command{
		Use:   replicasName,
		Short: "List the replicas of a cluster, with their last heartbeat and their lag",
		Long: `List the replicas of a cluster, with their last heartbeat and the lag of their caches.

Ask any replica with --url, or name the cluster's database with --postgres, with no --dir.`,
		Args: cobra.NoArgs,
	}, func(cmd *cobra.Command, s service, _ []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), c.timeout)
		defer cancel()
		roster, err := s.Roster(ctx)
		if err != nil {
			return err
		}
		return emit(c, cmd, roster.Replicas, func(p *printer) { printReplicas(p, roster.Replicas) })
	})
}

func printReplicas(p *printer, replicas []ops.Replica) {
	if len(replicas) == 0 {
		p.line("No replicas.")
		return
	}
	p.row("ID", "HOST", "STATE", "DECIDES", "HEARTBEAT", "LAG")
	for _, r := range replicas {
		lag := "unknown"
		if r.State == ops.ReplicaLive {
			lag = seconds(r.LagSeconds)
		}
		p.row(r.ID, r.Host, r.State, map[bool]string{true: "on its disk", false: "in the database"}[r.Disk], seconds(r.SilenceSeconds)+" ago", lag)
	}
}

func seconds(count float64) string { return rounded(time.Duration(count * float64(time.Second))) }
