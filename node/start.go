package node

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ipfs/go-cid"

	"peerd/internal/local"
	"peerd/node/config"
	"peerd/node/control"
	"peerd/node/internal/content"
	"peerd/node/internal/datadir"
	"peerd/node/internal/overlay"
	"peerd/node/internal/p2p"
	"peerd/node/internal/server"
	"peerd/node/internal/transport"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/transfer"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

// autoDegree is how many links a peer picks unless told. With those that others
// pick, it has about twice as many.
const autoDegree = 4

// start brings the parts up so that each finds what it uses, and stops after it.
// Where two use each other, the earlier gets a function that looks the later up in n.
// Nothing calls those before all parts exist, since only then does the host listen.
func (n *Node) start() (err error) {
	n.dir, err = datadir.Open(n.cfg.Data, n.log)
	if err != nil {
		return err
	}
	n.undo = append(n.undo, n.dir.Close)
	member, err := chooseNetwork(n.cfg, n.dir)
	if err != nil {
		return err
	}
	n.key = member.Key
	returning := n.returning(member)
	if err := n.openStore(); err != nil {
		return err
	}
	if err := n.startHost(member); err != nil {
		return err
	}
	if err := n.startTransport(); err != nil {
		return err
	}
	n.startProtocols()
	n.startContent()
	if err := n.openLogic(returning); err != nil {
		return err
	}
	n.openFacade()
	if err := n.apply(n.cfg); err != nil {
		return err
	}
	n.addGauges()
	n.addNameMetrics()
	n.addIndexMetrics()
	if err := n.joinNetwork(member); err != nil {
		return err
	}
	return n.serve(member)
}

func (n *Node) startHost(member membership) error {
	identity, err := n.dir.Identity()
	if err != nil {
		return err
	}
	n.host, err = p2p.New(p2p.Options{
		Identity: identity, Key: member.Key, Holds: n.inventory.Provides, Registry: n.metrics.Registry,
		Announce: dialable(n.cfg.Announce, n.log), Filter: prefixes(n.cfg.AddressFilter), PortMapping: n.cfg.PortMapping,
		Relayed: func(ctx context.Context, bytes int) error { return n.transfer.Relay(ctx, bytes) }, // set before the host listens
	})
	if err != nil {
		return err
	}
	n.undo = append(n.undo, n.host.Close)
	n.providers = p2p.NewProviders(n.host, n.inventory.Roots, n.inventory.SmallReplica)
	n.contacts, err = p2p.NewContacts(n.host, member.seeds, member.Peers, func(peers []peer.AddrInfo) error {
		member.Met, member.Peers = true, peers
		return n.dir.SaveNetwork(member.Network)
	}, n.log)
	if err == nil {
		n.undo = append(n.undo, n.contacts.Close)
	}
	return err
}

func (n *Node) startTransport() (err error) {
	n.transport, err = transport.New(transport.Config{Host: n.host, Loop: n.loop, Misbehaved: n.misbehaved, Metrics: n.metrics})
	if err == nil {
		n.undo = append(n.undo, n.transport.Close)
	}
	return err
}

func (n *Node) startProtocols() {
	degree := n.cfg.Degree
	if degree == config.AutoDegree {
		degree = autoDegree
		if len(n.cfg.Neighbours) > 0 {
			degree = 0
		}
	}
	var fixed []peer.ID
	for _, p := range addrInfos(n.cfg.Neighbours) {
		fixed = append(fixed, p.ID)
	}
	n.overlay = overlay.New(overlay.Config{
		Host: n.host, Loop: n.loop, Transport: n.transport, Store: overlayStore{n.inventory, n}, Degree: degree, Fixed: fixed,
		Misbehaved: n.misbehaved, Metrics: n.metrics, Log: n.log,
		Decided: func(key protocol.Key, decision wire.Decision) { n.content.Decided(key, decision) },
	})
	n.onClose(n.overlay.Close)
	sent, received := n.metrics.TransferBytes.WithLabelValues("sent"), n.metrics.TransferBytes.WithLabelValues("received")
	n.transfer = transfer.New(transfer.Config{
		Self: protocol.PeerID(n.host.ID()), Blocks: n.outbox, Log: n.log,
		Open: func(ctx context.Context, to protocol.PeerID, dial bool) (transfer.Stream, error) {
			return n.host.Stream(ctx, peer.ID(to), wire.TransferProtocol, dial)
		},
		Addrs:      func(id protocol.PeerID) [][]byte { return n.host.RawAddrs(peer.ID(id)) },
		Learn:      func(id protocol.PeerID, addrs [][]byte) { n.host.Learn(peer.ID(id), addrs) },
		Sent:       func(bytes int) { sent.Add(float64(bytes)) },
		Received:   func(bytes int) { received.Add(float64(bytes)) },
		Relayed:    func(bytes int) { n.metrics.RelayedBytes.Add(float64(bytes)) },
		Newer:      func(id protocol.PeerID) bool { return n.host.Newer(peer.ID(id)) },
		Misbehaved: func(who protocol.PeerID, cause error) { n.misbehaved(peer.ID(who), cause) },
	})
	n.onClose(n.host.Handle(wire.TransferProtocol, func(ctx context.Context, s network.Stream) {
		n.transfer.Serve(ctx, protocol.PeerID(s.Conn().RemotePeer()), s)
	}))
}

// overlayStore implements [overlay.Store].
type overlayStore struct {
	*content.Inventory
	node *Node
}

func (s overlayStore) Keep(file walk.File) bool { return s.node.replicas.Keep(file) }

func (n *Node) startContent() {
	n.content = content.New(content.Config{
		Store: n.store, Outbox: n.outbox, Inventory: n.inventory, Host: n.host, Providers: n.providers, Overlay: n.overlay, Transfer: n.transfer,
		FoldersWith: func(file cid.Cid, done func([]cid.Cid)) func() { return n.logic.FoldersWith(file, done) },
		Copies:      func() *copies.Machine { return n.logic.Copies },
		WhyAlone:    n.contacts.Problem, Misbehaved: n.misbehaved, Activity: &n.activity, Metrics: n.metrics, Log: n.log,
	})
	n.replicas = content.NewReplicas(n.content)
	n.onClose(n.replicas.Close)
}

// joinNetwork remembers a new key only once the ports are had, so that a
// refused start changes nothing.
func (n *Node) joinNetwork(member membership) error {
	if err := n.host.Listen(n.cfg.Listen); err != nil {
		return err
	}
	if err := n.servePublic(); err != nil {
		return err
	}
	if err := n.serveGateway(); err != nil {
		return err
	}
	if err := n.dir.SaveNetwork(member.Network); err != nil {
		return fmt.Errorf("remember the network: %w", err)
	}
	n.startLogic(member)
	n.run(n.host.RunExplorer)
	if n.cfg.PortMapping {
		n.run(func(ctx context.Context) { n.host.LogPortMapping(ctx, n.log) })
	}
	if n.cfg.MDNS {
		n.run(func(ctx context.Context) { n.host.RunMDNS(ctx, member.Key, n.log) })
	}
	n.run(func(ctx context.Context) { n.host.RunReaper(ctx, n.cfg.RingStep) })
	n.run(func(ctx context.Context) { n.contacts.Run(ctx, n.met) })
	n.run(n.providers.Run)
	n.run(n.overlay.Run)
	n.run(n.maintenance.RunRepairs)
	n.run(func(ctx context.Context) { n.maintenance.RunFaultWatch(ctx, n.faults) })
	if period := n.cfg.VerifyEvery; period > 0 {
		n.run(func(ctx context.Context) { n.maintenance.RunScrubber(ctx, period) })
	}
	return nil
}

// serve opens the control socket last: whoever reaches it finds a whole peer.
func (n *Node) serve(member membership) (err error) {
	if err := n.writeInviteFile(); err != nil {
		return err
	}
	n.client, err = control.NewClient(n.dir.Path())
	if err != nil {
		return err
	}
	l, err := local.Listen(n.dir.Path())
	if err != nil {
		return err
	}
	api := &server.Control{Peer: n.peer, Status: n.status, Invite: n.invite, Set: n.set}
	n.onClose(server.Serve(l, n.addDashboard(api.Handler()), n.log))
	n.onClose(func() { close(n.stopping) }) // before the server, which waits for the puts under way
	status := n.status()
	n.log.Info("started", "id", status.ID, "network", status.Network, "addrs", status.Addrs, "http", status.HTTP, "data", status.Data)
	if member.founded {
		n.log.Info("made a new " + status.Network + " network")
	}
	return nil
}
