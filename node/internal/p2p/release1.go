package p2p

import (
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"peerd/protocol/wire"
)

// Newer reports whether a peer is known to be newer than release 1, so that it
// relays circuits and accepts them. That is known while it is connected, and for about a minute after.
func (h *Host) Newer(id peer.ID) bool { return h.speaks(id, wire.ReserveProtocol) }

// Release1 reports whether a peer is known to be of release 1. One that was never met is neither that nor newer.
func (h *Host) Release1(id peer.ID) bool { return h.speaks(id, wire.LinkProtocol) && !h.Newer(id) }

func (h *Host) speaks(id peer.ID, proto protocol.ID) bool {
	spoken, _ := h.Peerstore().FirstSupportedProtocol(id, proto) // in memory it cannot fail
	return spoken != ""
}
