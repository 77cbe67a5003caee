package node

import (
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/internal/p2p"
	"peerd/node/internal/transport"
	"peerd/protocol/copies"
)

// misbehaved counts an offence against a peer. A flood or a signed lie is enough to cut it off.
func (n *Node) misbehaved(who peer.ID, cause error) {
	offences := 1
	if errors.Is(cause, transport.ErrFlood) || errors.Is(cause, copies.ErrOversized) {
		offences = p2p.MaxOffences
	}
	n.metrics.Offences.Inc()
	n.log.Warn("a peer broke the protocol", "peer", who, "error", cause)
	if n.host.Blame(who, offences) {
		n.metrics.CutOff.Inc()
		n.log.Warn("cut a peer off", "peer", who, "for", p2p.CutOffFor)
	}
}
