package node

import (
	"context"
	"os"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"errors"

	"github.com/ipfs/go-cid"

	"peerd/internal/loop"
	"peerd/internal/names"
	"peerd/internal/ringset"
	"peerd/internal/usecase"
	"peerd/node/internal/content"
	"peerd/node/internal/datadir"
	"peerd/node/internal/facade"
	"peerd/node/internal/transport"
	"peerd/protocol"
	"peerd/protocol/catalog"
)

// privateCopies is how many durable copies a put on a private network makes unless told.
const privateCopies = 3

// openLogic assembles the rings, the copies and the use cases, which stay silent until [Node.startLogic].
func (n *Node) openLogic(returning bool) (err error) {
	ctx, cancel := context.WithCancel(context.Background())
	n.onClose(func() {
		cancel()
		n.loop.Close()
		if n.logic != nil {
			n.logic.Kill() // a download may have started a task just now
		}
	})
	n.faults = content.NewFaultWatch(n.store, n.cfg.RingStep)
	cfg := usecase.Config{
		Env: n.transport.Env(), Log: n.log, Signer: names.KeySigner{Key: n.host.Peerstore().PrivKey(n.host.ID())},
		Table: func(name string) catalog.Table { return table{n.store.Table(name)} },
		Files: n.content.Files(), Capacity: n.store.Usage().Capacity, Announce: n.content.Announce, Copies: n.content.CopiesConfig(ctx),
		Rings:      ringset.Config{Network: n.transport, Step: n.cfg.RingStep, Fault: n.faults.Fault, Returning: returning},
		InParallel: inParallel,
	}
	n.loop.Do(func() { n.logic, err = usecase.New(cfg) })
	if err != nil {
		return err
	}
	n.undo = append(n.undo, n.stopLogic)
	rings := n.logic.Rings
	n.transport.Attach(transport.Receiver{
		Connected: n.logic.Connected, Disconnected: rings.Disconnected, Unreachable: rings.Unreachable, Stopped: rings.Stopped,
	})
	n.transport.AttachCopies(n.logic.Handle, func(id protocol.PeerID) { n.logic.Copies.Unreachable(peer.ID(id)) })
	return nil
}

func inParallel(a, b func() error) error {
	result := make(chan error)
	go func() { result <- b() }()
	err := a()
	return errors.Join(err, <-result)
}

// openFacade makes what needs both the files and the logic.
func (n *Node) openFacade() {
	n.maintenance = content.NewMaintenance(n.content, func(root cid.Cid) {
		n.loop.Post(func() { n.logic.Copies.Changed(root) })
	})
	copies := privateCopies
	if n.key == nil {
		copies = 1 // strangers keep none unless their operators allow it
	}
	n.stopping = make(chan struct{})
	n.peer = facade.New(facade.Config{
		Inventory: n.inventory, NoPin: n.noPin, Stopping: n.stopping,
		Loop: n.loop, Logic: n.logic, Content: n.content, Maintenance: n.maintenance,
		Store: n.store, Host: n.host, Overlay: n.overlay, Activity: &n.activity, DefaultCopies: copies,
		// The request's context ends when the answer has been sent.
		Left: func(request context.Context) { context.AfterFunc(request, n.depart) },
	})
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

// startLogic needs the host to listen. It founds the rings if the peer knows of no other.
func (n *Node) startLogic(member membership) {
	other := func(p peer.AddrInfo) bool { return p.ID != n.host.ID() }
	first := !slices.ContainsFunc(slices.Concat(member.seeds, member.Peers), other)
	n.loop.Do(func() {
		n.transport.Start()
		n.logic.Start(first)
		n.content.Started()
	})
}

func (n *Node) stopLogic() error {
	failure, err := loop.Await(context.Background(), n.loop, n.logic.Stop)
	return errors.Join(failure, err)
}

// met tells the copies of a new connection.
func (n *Node) met(id peer.ID) { n.loop.Post(func() { n.logic.Copies.Met(id) }) }
