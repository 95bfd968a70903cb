package simulation

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/xa"
)

// The space holds one baton, which a transaction replaces by the next, leaving a lap that names it. So a take that is
// lost or repeated shows as a second baton, or as a lap that is missing or there twice.
type (
	baton struct{ Laps int }
	lap   struct{ Number, Transaction int }
)

// openSpace puts a space on the manager's log, or on the other one if there are two.
func (p *process) openSpace() (err error) {
	log := p.logs[apartCaches]
	if log == nil {
		log = p.logs[sharedCaches]
	}
	if log == nil {
		return nil
	}
	p.space, err = space.New(space.Config{Name: "space", Log: log, LockWait: transactionTimeout / 2, Logger: slog.New(alarms{p.world})})
	if err != nil {
		return err
	}
	return errors.Join(space.Register[baton](p.space, "baton"), space.Register[lap](p.space, "lap"))
}

func (p *process) spaces() []xa.Resource {
	if p.space == nil {
		return nil
	}
	return []xa.Resource{p.space}
}

func (p *process) closeSpace() {
	if p.space != nil {
		_ = p.space.Close() // it does no I/O
	}
}

// runLap passes the baton on, alone or together with rows and caches. The first to find none makes it.
func (p *process) runLap(ctx context.Context, tx *transaction) error {
	if p.space == nil {
		return p.writeRows(ctx, tx)
	}
	old, _, err := space.TakeIfExists(ctx, p.space, space.Any[baton]())
	if err != nil {
		return err
	}
	tx.ranLap = true
	if _, err := space.WriteBatch(ctx, p.space, []any{baton{old.Laps + 1}, lap{old.Laps + 1, tx.number}}, space.Forever); err != nil {
		return err
	}
	return pick(p.world, p.writeRows, p.writeSlots, func(context.Context, *transaction) error { return nil })(ctx, tx)
}

// checkSpace requires an unbroken chain of laps, and returns the transactions that ran them.
func (p *process) checkSpace(ctx context.Context) (runners []int) {
	if p.space == nil {
		return nil
	}
	var batons []baton
	for entry, err := range space.Contents(ctx, p.space, space.Any[any]()) {
		switch entry := entry.(type) {
		case baton:
			batons = append(batons, entry)
		case lap:
			p.mark("space: lap")
			if runners = append(runners, entry.Transaction); entry.Number != len(runners) {
				p.violate("the space has %+v where lap %d should be", entry, len(runners))
			}
		default:
			p.violate("the space cannot be read: %v", err)
		}
	}
	if !slices.Equal(batons, []baton{{len(runners)}}[:min(1, len(runners))]) {
		p.violate("after %d laps the space has the batons %v", len(runners), batons)
	}
	if stats, err := p.space.Stats(ctx); err != nil || stats.Locked > 0 || stats.Recovering || len(stats.InDoubt) > 0 {
		p.violate("the space has not settled: %+v (error: %v)", stats, err)
	}
	return runners
}
