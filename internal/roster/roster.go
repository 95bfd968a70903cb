// Package roster keeps a replica's row in the roster of its cluster, and tells its transaction manager
// which peers have gone silent. Package recovery settles what they have left.
//
// A replica with no disk works under an incarnation: a random node id, which owns its branches, its fence
// locks and its commit records. The rules that make it safe for a peer to finish them:
//
//  1. An id has its row before any transaction uses it, and is never admitted again. So a row that is
//     missing was revoked.
//  2. A record that decides a prepared branch commits only under a lock on the admitted row. So once the
//     revocation has committed, the records are final, and a branch with none may be rolled back.
//  3. The row, the records and the watermark are deleted together, after every branch that the records
//     name has committed. So a missing record means a rollback only while the watermark is there.
//
// Clocks decide when a peer is revoked, and nothing else.
package roster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/internal/txid"
)

const (
	defaultPatience = 5 * time.Second
	minPatience     = 100 * time.Millisecond
	// beats is how many heartbeats a replica sends within its patience.
	beats = 5
	// callTimeout bounds a heartbeat, and the last words of a replica that closes.
	callTimeout = 5 * time.Second
	// retryPause is the longest wait after a heartbeat that has failed.
	retryPause = 500 * time.Millisecond

	taskHeartbeat = "sending the cluster's heartbeats"
)

// Config configures a Roster. Its zero value works.
type Config struct {
	// Host names the replica to operators. The default is the machine's host name.
	Host string
	// Patience is how long the replica may be silent before its peers take over. The default is five seconds.
	Patience time.Duration
	// Lag returns how far the replica's caches are behind. It must not block.
	Lag func() time.Duration
	// Logger hears of lost contact and of revocation. The default is slog.Default.
	Logger *slog.Logger
}

// Roster is a participant.Roster.
type Roster struct {
	config   Config
	database *pgrules.Resource
	cluster  uint64
	close    func() error

	// beat lets a caller that cannot wait for mu end the heartbeat that holds it.
	beat struct {
		sync.Mutex
		cancel   context.CancelFunc // of the latest
		heldOffs int                // while there are any, none starts
	}

	// mu is held across each call to the database, so that a heartbeat never renews a row that has just
	// been given up.
	mu     sync.Mutex
	id     txid.Node
	state  state
	disk   bool
	member participant.Member // nil while no manager is attached
	closed bool
	// steady counts the heartbeats since contact was last broken.
	steady   int
	lastBeat time.Time
	failing  bool
}

// state is what has become of the current id.
type state uint8

const (
	fresh     state = iota // no manager has used it
	busy                   // a manager may have work unfinished under it
	finished               // its manager has closed, and has none
	abandoned              // it is left to the peers, and needs a successor
)

// DDL returns the statements that create the roster's tables in schema, or with "" in the current one. The
// tables of commit records are needed too.
func DDL(schema string) string { return pgrules.RosterDDL(schema) }

// Join gives this process a row in the database's roster, and keeps it there until Close. A transaction
// manager that is opened afterwards, with the database among its resources, belongs to the cluster.
func Join(ctx context.Context, database *pgrules.Resource, config Config) (*Roster, error) {
	if config.Patience = cmp.Or(config.Patience, defaultPatience); config.Patience < minPatience {
		return nil, fmt.Errorf("a replica cannot be taken for dead after %v; allow at least %v, or zero for the default", config.Patience, minPatience)
	}
	if config.Host == "" {
		config.Host, _ = os.Hostname() // it is only a label
	}
	config.Host = strings.ToValidUTF8(strings.ReplaceAll(config.Host, "\x00", ""), "?")
	config.Logger = cmp.Or(config.Logger, slog.Default())

	cluster, err := database.OpenRoster(ctx, rand.Uint64())
	if err != nil {
		return nil, fmt.Errorf("open the roster in %s: %w", database.Name(), err)
	}
	r := &Roster{config: config, database: database, cluster: txid.DisklessRun(cluster)}
	r.mu.Lock()
	defer r.mu.Unlock()
	unset, err := database.SetRoster(r)
	if err != nil {
		return nil, err
	}
	if err := r.renewLocked(ctx); err != nil {
		unset()
		return nil, err
	}

	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	var beating sync.WaitGroup
	beating.Go(func() { r.run(running) })
	r.close = sync.OnceValue(func() error {
		stop()
		beating.Wait()
		defer unset()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.closed = true
		database.Health.Record(taskHeartbeat, nil)
		ctx, cancel := database.UntilSilent(context.WithoutCancel(running))
		defer cancel()
		return r.departLocked(ctx)
	})
	return r, nil
}

// Close takes the replica out of the roster. Close the transaction manager first: what that has left
// unfinished passes to the peers at once. After an error they take over when the heartbeat is overdue.
func (r *Roster) Close() error { return r.close() }

// ID returns the replica's id, which changes when a manager attaches and after a revocation.
func (r *Roster) ID() txid.Node {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.id
}

// Cluster is participant.Roster's.
func (r *Roster) Cluster() uint64 { return r.cluster }

// Patience is participant.Roster's.
func (r *Roster) Patience() time.Duration { return r.config.Patience }

// Attach is participant.Roster's.
func (r *Roster) Attach(ctx context.Context, member participant.Member, log *txid.Node) error {
	r.lockWithin(ctx)
	defer r.mu.Unlock()
	switch {
	case r.closed:
		return errors.New("the cluster's node is closed; join again")
	case r.member != nil:
		return errors.New("a database that has joined a cluster serves one transaction manager at a time; close the other first")
	case log != nil:
		_ = r.departLocked(ctx) // if this fails, the peers remove the row
		r.id, r.disk, r.state, r.member = *log, true, busy, member
		r.beatLocked(ctx)
		return nil
	case r.state != fresh:
		_ = r.departLocked(ctx)
		if err := r.renewLocked(ctx); err != nil {
			return err
		}
	}
	r.state, r.member = busy, member
	member.Reborn(r.id)
	return nil
}

// Detach is participant.Roster's.
func (r *Roster) Detach(ctx context.Context, clean bool) {
	r.lockWithin(ctx)
	defer r.mu.Unlock()
	switch r.member = nil; {
	case r.state == abandoned:
	case clean:
		r.state = finished
	default:
		_ = r.departLocked(ctx) // if this fails, the peers take over once the row is due
	}
}

// lockWithin takes mu. It waits for a heartbeat only until ctx ends, and then cuts that short.
func (r *Roster) lockWithin(ctx context.Context) {
	r.beat.Lock()
	r.beat.heldOffs++
	cancel := r.beat.cancel
	r.beat.Unlock()
	if cancel != nil {
		defer context.AfterFunc(ctx, cancel)()
	}
	r.mu.Lock()
	r.beat.Lock()
	defer r.beat.Unlock()
	r.beat.heldOffs--
}

// departLocked gives up the current id.
func (r *Roster) departLocked(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	switch {
	case r.state == abandoned:
	case r.state == busy:
		err = r.database.Resign(ctx, r.id)
	case r.disk:
		err = r.database.Leave(ctx, r.id)
	default:
		err = r.database.Dismiss(ctx, r.id)
	}
	if r.state = abandoned; err != nil {
		return fmt.Errorf("leave the roster in %s: %w", r.database.Name(), err)
	}
	return nil
}

// renewLocked starts a new incarnation. Each try has an id of its own.
func (r *Roster) renewLocked(ctx context.Context) error {
	id := txid.Node(rand.Uint64())
	if err := r.database.Admit(ctx, r.presence(id, false)); err != nil {
		return fmt.Errorf("enter the roster in %s: %w", r.database.Name(), err)
	}
	if r.id, r.disk, r.state = id, false, fresh; r.member != nil {
		r.state = busy
		r.member.Reborn(id)
	}
	return nil
}

func (r *Roster) presence(id txid.Node, disk bool) pgrules.Presence {
	p := pgrules.Presence{ID: id, Host: r.config.Host, Disk: disk, Patience: r.config.Patience}
	if r.config.Lag != nil {
		p.Lag = r.config.Lag()
	}
	return p
}

func (r *Roster) run(ctx context.Context) {
	usual := r.config.Patience / beats
	// The jitter keeps one survivor from being the first to every dead peer.
	for pause := usual; sleep.For(ctx, pause-rand.N(pause/8)) == nil; {
		if pause = usual; !r.tryBeat(ctx) {
			pause = min(usual, retryPause)
		}
	}
}

// tryBeat reports whether it has sent a heartbeat.
func (r *Roster) tryBeat(ctx context.Context) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.beat.Lock()
	heldOff := r.beat.heldOffs > 0
	r.beat.cancel = cancel
	r.beat.Unlock()
	if heldOff {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.beatLocked(ctx)
	return !r.failing
}

func (r *Roster) beatLocked(ctx context.Context) {
	bounded, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	absent, err := r.heartbeatLocked(bounded)
	if err != nil && !r.failing && ctx.Err() == nil {
		r.config.Logger.Warn("xacache: cannot send a heartbeat", "resource", r.database.Name(), "error", err)
	}
	r.database.Health.Record(taskHeartbeat, pgrules.MarkIncurable(err))
	if r.failing = err != nil; r.failing {
		r.steady = 0
		return
	}
	if time.Since(r.lastBeat) > r.config.Patience {
		r.steady = 0
	}
	r.steady, r.lastBeat = r.steady+1, time.Now()
	if r.steady <= beats {
		// After an outage every heartbeat is overdue, and the peers deserve the time to send one.
		absent = slices.DeleteFunc(absent, func(peer participant.Replica) bool { return peer.Standing == participant.Admitted })
	}
	if r.member != nil {
		r.member.Beat(absent)
	}
}

func (r *Roster) heartbeatLocked(ctx context.Context) ([]participant.Replica, error) {
	if r.state == abandoned {
		if err := r.renewLocked(ctx); err != nil {
			return nil, err
		}
	}
	absent, admitted, err := r.database.Heartbeat(ctx, r.presence(r.id, r.disk))
	if err != nil || admitted {
		return absent, err
	}
	r.config.Logger.Warn("xacache: this replica was taken for dead, and rejoins under a new id", "replica", r.id.String())
	r.state = abandoned
	return absent, r.renewLocked(ctx)
}
