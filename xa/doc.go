// Package xa is the contract between a transaction manager and the resources it coordinates.
//
// Applications need only its errors. Authors of a resource implement [Resource], call [Enlist] at the
// start of every operation, and check their work with package xatest.
//
// A branch is one resource's part of one transaction, and is named by an [Xid]. It moves one way:
//
//	Start → End → Prepare → Commit or Rollback
//	            ↘ Commit in one phase, or Rollback
//
// A resource keeps three promises:
//
//  1. After voting [VoteCommit] it can still commit or roll back, also after a crash, and lists the
//     branch in Recover until it has done one of them.
//  2. When Commit or Rollback returns nil, the result is durable.
//  3. A failed Commit says what is known: a rollback [Code] only if the work is certainly gone.
package xa
