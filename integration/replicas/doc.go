// Package replicas tests a cluster of three real processes under load, through kill -9, SIGSTOP, cut
// connections and a database crash, while a transaction stays open. The processes report each read with its
// times, and the test judges them all against what the databases were known to hold. It prints its seed,
// which -seed takes.
package replicas
