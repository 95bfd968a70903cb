package pgserver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
)

// Backup is a cold copy of a server's data. It lasts until that server is closed.
type Backup struct{ dir string }

// Backup stops the server, copies its data directory and starts it again.
func (s *Server) Backup(ctx context.Context) (Backup, error) {
	var backup Backup
	err := s.whileStopped(ctx, Fast, func() error {
		s.backups++
		backup.dir = s.home.Path("backup-" + strconv.Itoa(s.backups))
		return s.home.CopyDir(backup.dir, s.dataDir())
	})
	return backup, err
}

// Restore stops the server and starts it on the data in backup, so that every
// later commit is lost. A backup can be restored any number of times.
func (s *Server) Restore(ctx context.Context, backup Backup) error {
	if backup == (Backup{}) {
		return errors.New("pgserver: nothing to restore: take a backup with Server.Backup first")
	}
	return s.whileStopped(ctx, Immediate, func() error {
		if err := os.RemoveAll(s.dataDir()); err != nil {
			return fmt.Errorf("pgserver: %w", err)
		}
		return s.home.CopyDir(s.dataDir(), backup.dir)
	})
}
