package node

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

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
	"peerd/protocol/transfer"
	"peerd/protocol/wire"
)

// autoDegree is how many links a peer picks unless told. With those that others
// pick, it has about twice as many.
const autoDegree = 4

// start brings the parts up so that each finds what it uses, and stops after it.
func (n *Node) start() (err error) {
	if n.dir, err = datadir.Open(n.cfg.Data, n.log); err != nil {
		return err
	}
	n.undo = append(n.undo, n.dir.Close)
	member, err := chooseNetwork(n.cfg, n.dir)
	if err != nil {
		return err
	}
	n.key = member.Key
	returning := n.returning(member)
	n.content = &content.Service{Metrics: n.metrics, Log: n.log}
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
	c := n.content
	c.Host, err = p2p.New(p2p.Options{
		Identity: identity, Key: member.Key, Holds: c.Provides, Registry: n.metrics.Registry,
		Announce: n.cfg.Announce, Filter: prefixes(n.cfg.AddressFilter), PortMapping: n.cfg.PortMapping,
		Relayed: func(ctx context.Context, bytes int) error { return c.Transfer.Relay(ctx, bytes) }, // set before the host listens
	})
	if err != nil {
		return err
	}
	n.undo = append(n.undo, c.Host.Close)
	c.Providers = p2p.NewProviders(c.Host, c.Store.Roots, c.SmallReplica)
	c.Contacts, err = p2p.NewContacts(c.Host, member.seeds, member.Peers, func(peers []peer.AddrInfo) error {
		member.Met, member.Peers = true, peers
		return n.dir.SaveNetwork(member.Network)
	}, n.log)
	if err == nil {
		n.undo = append(n.undo, c.Contacts.Close)
	}
	return err
}

func (n *Node) startTransport() (err error) {
	c := n.content
	n.transport, err = transport.New(transport.Config{Host: c.Host, Loop: n.loop, Misbehaved: c.Misbehaved, Metrics: n.metrics})
	if err == nil {
		n.undo = append(n.undo, n.transport.Close)
	}
	return err
}

func (n *Node) startProtocols() {
	c := n.content
	degree := n.cfg.Degree
	if degree == config.AutoDegree {
		if degree = autoDegree; len(n.cfg.Neighbours) > 0 {
			degree = 0
		}
	}
	var fixed []peer.ID
	for _, p := range addrInfos(n.cfg.Neighbours) {
		fixed = append(fixed, p.ID)
	}
	c.Overlay = overlay.New(overlay.Config{
		Host: c.Host, Loop: n.loop, Transport: n.transport, Store: c, Degree: degree, Fixed: fixed,
		Misbehaved: c.Misbehaved, Decided: c.Decided, Metrics: n.metrics, Log: n.log,
	})
	n.onClose(c.Overlay.Close)
	sent, received := n.metrics.TransferBytes.WithLabelValues("sent"), n.metrics.TransferBytes.WithLabelValues("received")
	c.Transfer = transfer.New(transfer.Config{
		Self: protocol.PeerID(c.Host.ID()), Blocks: c.Store, Log: n.log,
		Open: func(ctx context.Context, to protocol.PeerID, dial bool) (transfer.Stream, error) {
			return c.Host.Stream(ctx, peer.ID(to), wire.TransferProtocol, dial)
		},
		Addrs:      func(id protocol.PeerID) [][]byte { return c.Host.RawAddrs(peer.ID(id)) },
		Learn:      func(id protocol.PeerID, addrs [][]byte) { c.Host.Learn(peer.ID(id), addrs) },
		Sent:       func(bytes int) { sent.Add(float64(bytes)) },
		Received:   func(bytes int) { received.Add(float64(bytes)) },
		Relayed:    func(bytes int) { n.metrics.RelayedBytes.Add(float64(bytes)) },
		Newer:      func(id protocol.PeerID) bool { return c.Host.Newer(peer.ID(id)) },
		Misbehaved: func(who protocol.PeerID, cause error) { c.Misbehaved(peer.ID(who), cause) },
	})
	n.onClose(c.Host.Handle(wire.TransferProtocol, func(ctx context.Context, s network.Stream) {
		c.Transfer.Serve(ctx, protocol.PeerID(s.Conn().RemotePeer()), s)
	}))
	n.onClose(c.StartReplicas())
}

// joinNetwork remembers a new key only once the ports are had, so that a
// refused start changes nothing.
func (n *Node) joinNetwork(member membership) error {
	c := n.content
	if err := c.Host.Listen(n.cfg.Listen); err != nil {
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
	n.run(c.Host.RunExplorer)
	if n.cfg.MDNS {
		n.run(func(ctx context.Context) { c.Host.RunMDNS(ctx, member.Key, n.log) })
	}
	n.run(func(ctx context.Context) { c.Host.RunReaper(ctx, n.cfg.RingStep) })
	n.run(func(ctx context.Context) { c.Contacts.Run(ctx, n.met) })
	n.run(c.Providers.Run)
	n.run(c.Overlay.Run)
	n.run(c.RunRepairs)
	n.run(c.RunFaultWatch)
	if period := n.cfg.VerifyEvery; period > 0 {
		n.run(func(ctx context.Context) { c.RunScrubber(ctx, period) })
	}
	return nil
}

// serve opens the control socket last: whoever reaches it finds a whole peer.
func (n *Node) serve(member membership) (err error) {
	if err := n.writeInviteFile(); err != nil {
		return err
	}
	if n.client, err = control.NewClient(n.dir.Path()); err != nil {
		return err
	}
	l, err := local.Listen(n.dir.Path())
	if err != nil {
		return err
	}
	api := &server.Control{Peer: n.peer, Status: n.status, Invite: n.invite, Set: n.set}
	n.onClose(server.Serve(l, n.addDashboard(api.Handler()), n.log))
	status := n.status()
	n.log.Info("started", "id", status.ID, "network", status.Network, "addrs", status.Addrs, "http", status.HTTP, "data", status.Data)
	if member.founded {
		n.log.Info("made a new " + status.Network + " network")
	}
	return nil
}
