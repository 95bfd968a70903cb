package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/internal/racecheck"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	payer, payee = 0, 1 // the accounts that the tour shows

	clients      = 8
	raceTime     = time.Second
	rushTime     = 1500 * time.Millisecond
	recoveryTime = 10 * time.Second
)

// guide shows one scene after another, and checks everything that it shows.
type guide struct {
	out   io.Writer
	site  *site
	bank  *bank
	scene int
	paid  int64 // from payer to payee so far
}

func tour(ctx context.Context, out io.Writer, site *site) (err error) {
	g := &guide{out: out, site: site}
	fmt.Fprintf(out, "Using %s.\n", site.description)
	if g.bank, err = openBank(ctx, site.address); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, g.bank.close()) }()
	if err := g.bank.found(ctx); err != nil {
		return err
	}
	fmt.Fprintf(out, "%d accounts of %d each are held in the database and in a durable cache.\n", accounts, openingBalance)
	for _, scene := range []func(context.Context) error{g.commit, g.rollback, g.suspend, g.crashes, g.race, g.rush} {
		if err := scene(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (g *guide) title(format string, args ...any) {
	g.scene++
	fmt.Fprintf(g.out, "\n%d. %s\n", g.scene, fmt.Sprintf(format, args...))
}

func (g *guide) say(format string, args ...any) { fmt.Fprintf(g.out, "   "+format+"\n", args...) }

// show prints the two accounts as ctx sees them, and fails unless exactly paid has moved between them.
func (g *guide) show(ctx context.Context, label string, paid int64) error {
	var stored, cached [2]int64
	for i, account := range [...]int64{payer, payee} {
		var err error
		if stored[i], cached[i], err = g.bank.read(ctx, account); err != nil {
			return err
		}
	}
	g.say("%-24s database %v   cache %v", label, stored, cached)
	if want := [2]int64{openingBalance - paid, openingBalance + paid}; stored != want || cached != want {
		return fmt.Errorf("mismatch: both should have %v", want)
	}
	return nil
}

func (g *guide) commit(ctx context.Context) error {
	g.title("A commit changes both")
	if err := g.show(ctx, "before:", g.paid); err != nil {
		return err
	}
	if err := g.bank.transfer(ctx, payer, payee, 100); err != nil {
		return err
	}
	g.paid += 100
	return g.show(ctx, "after moving 100:", g.paid)
}

func (g *guide) rollback(ctx context.Context) error {
	g.title("A rollback changes neither")
	if err := g.bank.transfer(ctx, payer, payee, 5000); !errors.Is(err, errOverdrawn) {
		return errors.Join(errors.New("an overdraft was not refused"), err)
	}
	g.say("moving 5000 wrote to both, and then failed: %v", errOverdrawn)
	return g.show(ctx, "afterwards:", g.paid)
}

func (g *guide) suspend(ctx context.Context) error {
	g.title("Suspend and resume")
	tm := g.bank.tm
	ctx, err := tm.Begin(ctx)
	if err != nil {
		return err
	}
	defer tm.Rollback(ctx)
	if err := g.bank.transfer(ctx, payer, payee, 50); err != nil {
		return err
	}
	if err := g.show(ctx, "inside, after moving 50:", g.paid+50); err != nil {
		return err
	}
	outside, tx := tm.Suspend(ctx)
	if err := g.show(outside, "suspended, from outside:", g.paid); err != nil {
		return err
	}
	if ctx, err = tm.Resume(outside, tx); err != nil {
		return err
	}
	if err := tm.Commit(ctx); err != nil {
		return err
	}
	g.paid += 50
	return g.show(outside, "resumed and committed:", g.paid)
}

func (g *guide) crashes(ctx context.Context) error {
	if g.site.DSN != "" {
		g.title("kill -9, with the decision inside PostgreSQL's own commit (the default)")
		if err := g.crashTwice(ctx, postgres.Auto); err != nil {
			return err
		}
	}
	g.title("kill -9, with two-phase commit")
	if g.site.DSN != "" && !g.site.canPrepare {
		g.say("left out: this server has max_prepared_transactions = 0")
		return nil
	}
	return g.crashTwice(ctx, postgres.TwoPhase)
}

func (g *guide) crashTwice(ctx context.Context, protocol postgres.Protocol) error {
	at := g.site.address
	at.Protocol = protocol
	if err := g.crash(ctx, plan{at, 10, step.Prepared}, "before"); err != nil {
		return err
	}
	g.paid += 10
	return g.crash(ctx, plan{at, 10, step.Decided}, "after")
}

func (g *guide) crash(ctx context.Context, p plan, when string) error {
	if err := g.bank.close(); err != nil { // a log has one process at a time
		return err
	}
	pid, killErr := killDuring(ctx, p)
	// Even after an interrupt, so that no prepared transaction is left on the server.
	recovering, cancel := context.WithTimeout(context.WithoutCancel(ctx), recoveryTime)
	defer cancel()
	reopened, err := openBank(recovering, g.site.address)
	if err != nil {
		return errors.Join(killErr, err)
	}
	g.bank = reopened
	if err := errors.Join(killErr, g.bank.tm.Recovery().Wait(recovering)); err != nil {
		return err
	}

	g.say("process %d was moving %d, and was killed %s the decision", pid, p.Amount, when)
	switch report := g.bank.tm.Recovery().Report(); {
	case report.Committed > 0 && p.Address.Protocol == postgres.Auto:
		g.say("recovery found %d commit record in the database, and redid the cache's writes from it", report.Committed)
	case report.Committed > 0:
		g.say("recovery found %d decision in the log, and committed its prepared branches", report.Committed)
	case report.RolledBack > 0:
		g.say("recovery found %d prepared transaction with no decision, and rolled it back", report.RolledBack)
	default:
		g.say("recovery fenced the dead session and found no commit record, so nothing had happened")
	}
	return g.show(ctx, "after the restart:", g.paid)
}

func (g *guide) race(ctx context.Context) error {
	g.title("Readers race writers: select a row, then read its key")
	db, ok := g.bank.db.(postgresDatabase)
	if !ok {
		g.say("left out: this needs PostgreSQL")
		return nil
	}
	if err := racecheck.CreateTable(ctx, db.pool); err != nil {
		return err
	}
	ours, err := racecheck.Transactional(g.bank.tm, db.DB, db.pool, g.bank.caches, false)
	if err != nil {
		return err
	}
	if _, err := g.raceOne(ctx, "a plain cache, updated after commit:", racecheck.Plain(db.pool)); err != nil {
		return err
	}
	counts, err := g.raceOne(ctx, "xacache:", ours)
	if err == nil && counts.Stale+counts.Ahead > 0 {
		return errors.New("mismatch: the cache disagreed with the database")
	}
	return err
}

func (g *guide) raceOne(ctx context.Context, label string, subject racecheck.Subject) (racecheck.Counts, error) {
	end := time.Now().Add(raceTime)
	counts, err := racecheck.Run(ctx, subject, func(racecheck.Counts) bool { return time.Now().After(end) })
	if err == nil {
		g.say("%-37s %5d stale and %d ahead of the database, in %d reads", label, counts.Stale, counts.Ahead, counts.Reads)
	}
	return counts, err
}

func (g *guide) rush(ctx context.Context) error {
	g.title("%d clients at once, and then an audit", clients)
	var committed, refused atomic.Int64
	end := time.Now().Add(rushTime)
	group, running := errgroup.WithContext(ctx)
	for range clients {
		group.Go(func() error {
			for time.Now().Before(end) {
				switch err := g.bank.transferAtRandom(running); {
				case errors.Is(err, errOverdrawn):
					refused.Add(1)
				case err != nil:
					return err
				default:
					committed.Add(1)
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	g.say("%d transfers committed, and %d rolled back for %v", committed.Load(), refused.Load(), errOverdrawn)
	if err := g.bank.audit(ctx); err != nil {
		return err
	}
	g.say("audit passed: the cache equals the database for all %d accounts, and they add up to %d", accounts, accounts*openingBalance)
	return nil
}

func (b *bank) transferAtRandom(ctx context.Context) error {
	from := rand.Int64N(accounts)
	return b.transfer(ctx, from, (from+1+rand.Int64N(accounts-1))%accounts, 1+rand.Int64N(openingBalance/4))
}
