package node

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/control"
	"peerd/node/internal/names"
	"peerd/node/internal/rings"
)

// openNames sets up both rings, which stay silent until [Node.joinRings].
func (n *Node) openNames() error {
	c := n.content
	sent := n.metrics.RingBytes
	world, err := rings.New(rings.Config{
		Host: c.Host, Step: n.cfg.RingStep, Misbehaved: c.Misbehaved, Sent: func(bytes int) { sent.Add(float64(bytes)) }, Log: n.log,
	})
	if err != nil {
		return err
	}
	n.undo = append(n.undo, world.Close)
	if n.names, err = names.Open(c, world); err != nil {
		return err
	}
	c.Folders = n.names.Folders
	m, status := n.metrics, n.names.Status
	m.Gauge("name_records", "Names that this peer owns on the name ring.", nil, func() float64 { return float64(status().Owned) })
	m.Gauge("name_records_kept", "Records stored for the name ring, with backups and removals.", nil, func() float64 { return float64(status().Kept) })
	m.Gauge("names_unlisted", "Names published here that the rings have yet to confirm.", nil, func() float64 { return float64(status().Unlisted) })
	m.Counter("name_records_received_total", "Names that other peers handed over to this one.", func() float64 { return float64(status().Received) })
	m.Counter("name_records_refused_total", "Records dropped as forged or out of place.", func() float64 { return float64(status().Refused) })
	return nil
}

// joinRings founds the rings if the peer knows of no other.
func (n *Node) joinRings(member membership) {
	other := func(p peer.AddrInfo) bool { return p.ID != n.content.Host.ID() }
	n.names.World.Join(!slices.ContainsFunc(slices.Concat(member.seeds, member.Peers), other))
	n.run(n.names.Run)
}

func (n *Node) ringStatus() control.RingStatus {
	s := n.names.Status()
	return control.RingStatus{
		Joined: s.Joined, From: s.From, To: s.To, Predecessor: s.Predecessor.String(), Successor: s.Successor.String(),
		Records: s.Owned, Kept: s.Kept, Whole: s.Whole, Unlisted: s.Unlisted, Cataloguing: s.Cataloguing,
	}
}
