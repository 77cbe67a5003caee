package node

import (
	"os"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/control"
	"peerd/node/internal/datadir"
	"peerd/node/internal/names"
	"peerd/node/internal/rings"
)

// openNames sets up both rings, which stay silent until [Node.joinRings].
func (n *Node) openNames(returning bool) (err error) {
	c := n.content
	world := rings.New(rings.Config{Transport: n.transport, Loop: n.loop, Step: n.cfg.RingStep, Fault: c.Store.Fault, Returning: returning, Log: n.log})
	n.onClose(world.Close)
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

// returning reports whether this peer has been in a network before, whatever its
// store says. Ask before the first start has written its files.
func (n *Node) returning(member membership) bool {
	exists := func(name string) bool {
		_, err := os.Stat(n.dir.Path(name))
		return err == nil
	}
	// Restored from its two keys, and told of no other peer, it would found new rings.
	restored := exists("identity.key") && exists(datadir.KeyFile) && !exists("network.json")
	return member.Met || restored && len(member.seeds) == 0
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
