// Package ops is what an operator sees and asks for. Recovery, the admin handler and txctl share these
// types, and their JSON form is what the handler and txctl --json give out.
package ops

import (
	"context"

	"github.com/xacache/xacache/internal/settle"
)

// Desk is one node, as an operator deals with it.
type Desk interface {
	// Status reports on the node.
	Status(ctx context.Context) (Status, error)
	// Roster reads the replicas of the node's cluster from its database.
	Roster(ctx context.Context) (Roster, error)
	// Do plans the request, and carries it out unless it is a preview.
	Do(ctx context.Context, request Request) (Plan, error)
}

// Port makes a recoverer's desk and node reachable without adding to its exported API. The recoverer
// embeds it under an unexported alias.
type Port struct {
	desk Desk
	node *settle.Node
}

// NewPort returns the port of a node.
func NewPort(desk Desk, node *settle.Node) Port { return Port{desk, node} }

func (p *Port) operatorPort() *Port { return p }

// Recoverer is a *recovery.Recoverer, which this package cannot name.
type Recoverer interface{ operatorPort() *Port }

// StartRecovery runs a node's first pass, and continues in the background until stop is called. Package
// recovery sets it, and so need not export it.
var StartRecovery func(ctx context.Context, node *settle.Node) (r Recoverer, stop func() error, err error)

// Of returns what a recoverer's port holds.
func Of(recoverer Recoverer) (Desk, *settle.Node) {
	port := recoverer.operatorPort()
	return port.desk, port.node
}

type dormantKey struct{}

// Dormant returns a context for opening a manager whose recovery runs no pass unless it is asked to.
func Dormant(ctx context.Context) context.Context { return context.WithValue(ctx, dormantKey{}, true) }

// IsDormant reports whether ctx came from Dormant.
func IsDormant(ctx context.Context) bool { return ctx.Value(dormantKey{}) != nil }
