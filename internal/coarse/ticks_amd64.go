package coarse

const hasCounter = true

func ticks() uint64
