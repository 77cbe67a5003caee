package transport

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
)

// RTT implements [protocol.Transport].
func (t *Transport) RTT(to protocol.PeerID) time.Duration { return t.cfg.Host.RTT(peer.ID(to)) }

// Peers lists the connected peers.
func (t *Transport) Peers() (ids []protocol.PeerID) {
	for _, id := range t.cfg.Host.Network().Peers() {
		ids = append(ids, protocol.PeerID(id))
	}
	return ids
}

// Addrs returns where this peer can be dialled.
func (t *Transport) Addrs() [][]byte { return t.cfg.Host.RawAddrs(t.cfg.Host.ID()) }

// Learn notes addresses that were reported for a peer.
func (t *Transport) Learn(id protocol.PeerID, addrs [][]byte) { t.cfg.Host.Learn(peer.ID(id), addrs) }

// Silent reports whether a connection may have been closed for lack of use.
func (t *Transport) Silent(id protocol.PeerID) bool { return t.cfg.Host.Silent(peer.ID(id)) }

// InRingContact reports whether a peer's present outbox has seen a message of
// the rings, in either direction. Call it inside the loop.
func (t *Transport) InRingContact(id protocol.PeerID) bool {
	out := t.outboxes[peer.ID(id)]
	return out != nil && out.ringContact
}
