// Package protocol declares the world that peer-to-peer logic runs in: a
// transport, a clock and seeded randomness. The daemon supplies libp2p streams
// and a steady clock; the simulator supplies an in-memory network and a
// virtual clock. Each sub-package is one protocol.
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

// Env is one peer's view of the world.
type Env struct {
	Self  PeerID
	Net   Transport
	Clock Clock
	Rand  *rand.Rand
}
