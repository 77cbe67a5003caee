// Package protocol declares the world that peer-to-peer logic runs in: a
// transport, a clock, a disk that answers later, and seeded randomness. The
// daemon supplies libp2p streams, a steady clock and its store; the simulator
// supplies an in-memory network, a virtual clock and a modelled disk. Each
// sub-package is one protocol.
//
// Logic written against an [Env] is single-threaded: its owner never makes two
// calls into it at once, timer callbacks included, and it never blocks.
package protocol

import (
	"math/rand/v2"
	"time"

	"peerd/protocol/wire"
)

// PeerID names a peer. In the daemon it holds the bytes of a libp2p peer ID.
type PeerID string

// Key names a file. In the daemon it holds the bytes of the root's CIDv1.
type Key string

// Transport carries messages to other peers.
type Transport interface {
	// Send queues m and returns at once. Between neighbours messages arrive in
	// order, and none is lost unless the link goes down; to any other peer
	// delivery is best effort. Nobody changes m afterwards, receivers included.
	Send(to PeerID, m *wire.Envelope)
	// RTT estimates the round-trip time to a peer that has been heard from; 0 if it cannot.
	RTT(to PeerID) time.Duration
}

// Clock tells the time and runs callbacks later.
type Clock interface {
	// Now should never go back, whatever the wall clock does.
	Now() time.Time
	// After calls f once, d from now. There is no cancelling: f checks whether
	// it still has work.
	After(d time.Duration, f func())
}

// Calendar tells the date, which may jump either way. It is for display, for
// expiry dates and as a first guess at a sequence number, and never for a timer.
type Calendar interface {
	Wall() time.Time
}

// Disk runs storage work away from the logic, so that a slow disk delays only
// what waits for it, and does not look like a dead peer.
type Disk interface {
	// Submit runs work, which may block, and later calls done with its error, as
	// a timer would. work may touch storage and its own variables, but nothing that
	// the logic uses meanwhile. Two pieces of work may run in either order, or at
	// once. A crash may come before work, or between work and done.
	Submit(work func() error, done func(error))
}

// Env is one peer's view of the world.
type Env struct {
	Self  PeerID
	Net   Transport
	Clock Clock
	Rand  *rand.Rand
	// Disk and Calendar may be nil, so use them through [Env.OnDisk] and [Env.Wall].
	Disk     Disk
	Calendar Calendar
}

// OnDisk is [Disk.Submit]. Without a disk the work is done at once, and done
// still comes later.
func (e Env) OnDisk(work func() error, done func(error)) {
	if e.Disk != nil {
		e.Disk.Submit(work, done)
		return
	}
	err := work()
	e.Clock.After(0, func() { done(err) })
}

// Wall returns the date, or the clock's time if there is no calendar.
func (e Env) Wall() time.Time {
	if e.Calendar == nil {
		return e.Clock.Now()
	}
	return e.Calendar.Wall()
}
