package wal

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/internal/logstore"
)

// Backup copies the log, as it is at one moment, to dir, which must not exist yet. It is safe while
// transactions run, and its failure does not harm the log.
//
// A backup lacks every later decision, so it is marked as one. When opened it presumes no abort, decides
// nothing and serves no durable entry, until an operator has run txctl accept-loss.
func (l *Log) Backup(ctx context.Context, dir string) error {
	if err := (*logstore.Store)(l).Backup(ctx, dir); err != nil {
		return fmt.Errorf("wal: back up to %q: %w", dir, err)
	}
	return nil
}
