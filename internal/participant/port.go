// Package participant is what the transaction manager and our own resources know of each other beyond
// package xa: the abilities that the faster protocols rest on.
//
// A resource is either local, meaning that it lives in this process and keeps its data in a log, or a
// database. Anything else is driven through xa.Resource alone.
package participant

import "github.com/xacache/xacache/xa"

// Port makes a resource's abilities reachable without adding to its exported API. The resource embeds
// it under an unexported alias.
type Port struct {
	local    *Local
	database Database
}

// LocalPort returns the port of a local resource.
func LocalPort(local *Local) Port { return Port{local: local} }

// DatabasePort returns the port of a database.
func DatabasePort(database Database) Port { return Port{database: database} }

func (p *Port) participantPort() *Port { return p }

// Of returns the abilities of r. At most one result is not nil.
func Of(r xa.Resource) (*Local, Database) {
	if ported, ok := r.(interface{ participantPort() *Port }); ok {
		port := ported.participantPort()
		return port.local, port.database
	}
	return nil, nil
}

// Outcome is how a branch ended.
type Outcome uint8

// The outcomes.
const (
	Unknown Outcome = iota
	Committed
	RolledBack
)
