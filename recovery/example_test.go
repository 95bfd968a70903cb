package recovery_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/xacache/xacache/txm"
)

// A service can hold off its traffic until all that a crash left has been finished.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	tm, err := txm.Open(ctx, txm.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer tm.Close()

	if err := tm.Recovery().Wait(ctx); err != nil {
		log.Panic(err) // it names what recovery is waiting for
	}
	report := tm.Recovery().Report()
	fmt.Println(report.Committed, "committed,", report.RolledBack, "rolled back,", len(report.Pending), "pending")
	// Output: 0 committed, 0 rolled back, 0 pending
}
