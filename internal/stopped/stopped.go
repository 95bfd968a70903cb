// Package stopped is the operator's desk for a service that is not running: its log directory, and any of
// its databases that the operator can reach.
package stopped

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

// quiet drops what the library logs, since each call returns it too.
var quiet = slog.New(slog.DiscardHandler)

// Service implements ops.Desk. Each call opens the log and closes it again, so the service can start while
// an operator is thinking. Only an action that changes something runs recovery.
type Service struct {
	// Dir is the log. Without one the only action is to retire a node.
	Dir       string
	Databases []xa.Resource
}

// Do implements ops.Desk.
func (s Service) Do(ctx context.Context, request ops.Request) (plan ops.Plan, err error) {
	if request.Action == ops.Backup || request.Action == ops.Verify {
		err = s.read(func(store *logstore.Store) error {
			plan, err = ops.DoToLog(ctx, store, request)
			return err
		})
		return plan, err
	}
	if s.Dir == "" && request.Action == ops.Retire {
		if s.Dir, err = os.MkdirTemp("", "txctl-"); err != nil {
			return plan, err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(s.Dir)) }()
	} else if err := s.read(func(store *logstore.Store) error { return s.checkDatabases(ctx, store) }); err != nil {
		return plan, err // and a mistyped directory does not become a new log
	}

	log, err := wal.Open(s.Dir, wal.Options{Logger: quiet})
	if err != nil {
		return plan, err
	}
	defer func() { err = errors.Join(err, log.Close()) }()
	tm, err := txm.Open(ops.Dormant(ctx), txm.Config{Log: log, Resources: s.Databases, Logger: quiet})
	if err != nil {
		return plan, err
	}
	defer func() { err = errors.Join(err, tm.Close()) }()
	desk, _ := ops.Of(tm.Recovery())
	return desk.Do(ctx, request)
}

// Roster implements ops.Desk. It needs no log.
func (s Service) Roster(ctx context.Context) (ops.Roster, error) {
	var tables []participant.RosterTable
	for _, resource := range s.Databases {
		_, database := participant.Of(resource)
		if table, ok := database.(participant.RosterTable); ok {
			tables = append(tables, table)
		}
	}
	return ops.ReadRoster(ctx, tables...)
}

func (s Service) read(use func(*logstore.Store) error) error {
	store, err := logstore.OpenReadOnly(s.Dir, disk.Options{Logger: quiet})
	if errors.Is(err, disk.ErrLocked) {
		return fmt.Errorf("the log in %s is in use; reach the running service with --url, or stop it", s.Dir)
	} else if err != nil {
		return err
	}
	return errors.Join(use(store), store.Close())
}

// checkDatabases refuses a connection to the wrong database or schema, which recovery would take for a
// database that has lost its records.
func (s Service) checkDatabases(ctx context.Context, store *logstore.Store) error {
	states, err := store.Databases()
	if err != nil {
		return err
	}
	for _, resource := range s.Databases {
		if _, enrolled := states[resource.Name()]; !enrolled {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		_, database := participant.Of(resource)
		page, err := database.ReadRecords(ctx, store.Node().String(), 0, 0)
		cancel()
		if err != nil {
			return fmt.Errorf("database %q: %w; leave it out if it is gone", resource.Name(), err)
		} else if !page.Enrolled {
			return ops.Refuse("database %q has no trace of node %v; give the DSN and the search_path that the service uses, or leave it out",
				resource.Name(), store.Node())
		}
	}
	return nil
}
