package wal_test

import (
	"errors"
	"fmt"
	"os"

	"github.com/xacache/xacache/wal"
)

func Example() {
	dir := must(os.MkdirTemp("", "log")) // a service needs a directory that outlives it
	defer os.RemoveAll(dir)

	log := must(wal.Open(dir, wal.Options{})) // for txm.Config.Log and cache.ManagerConfig.Log
	defer log.Close()

	_, err := wal.Open(dir, wal.Options{})
	fmt.Println("in use:", errors.Is(err, wal.ErrLocked))
	// Output: in use: true
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
