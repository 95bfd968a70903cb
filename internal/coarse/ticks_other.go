//go:build !amd64

package coarse

const hasCounter = false

func ticks() uint64 { return 0 }
