package ops

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/xacache/xacache/internal/logstore"
)

// DoToLog carries out the actions that only read the log: Backup and Verify.
func DoToLog(ctx context.Context, store *logstore.Store, request Request) (plan Plan, err error) {
	if request.Action == Verify {
		plan.Step("Read the whole log, and check it.")
		return plan.Carry(request, func() (string, error) {
			records, entries, err := store.Verify(ctx)
			result := fmt.Sprintf("The log of node %v is sound: %d records and %d durable entries.", store.Node(), records, entries)
			if sign := store.Standing().Restored; sign != "" {
				result += " It is marked: " + sign + "."
			}
			return result, err
		})
	}
	dir := filepath.Clean(request.Target)
	own, _ := filepath.Abs(store.Dir())
	if !filepath.IsAbs(dir) || strings.HasPrefix(dir, own+string(filepath.Separator)) {
		return plan, Refuse("cannot back up to %q; give an absolute path on the log's machine, outside the log", request.Target)
	}
	plan.Step("Copy the log to %s, and mark the copy as a backup.", dir)
	return plan.Carry(request, func() (string, error) {
		err := store.Backup(ctx, dir)
		if errors.Is(err, os.ErrExist) {
			err = Refuse("%v", err)
		}
		return fmt.Sprintf("The log of node %v is backed up in %s.", store.Node(), dir), err
	})
}
