// Package p2p sets up a peer's libp2p host and Kademlia DHT, keeps it in touch
// with its network, and announces what it holds.
//
// [Host.Stream] reaches any member. A connection goes through these states:
//
//   - direct, if a dial succeeds (dial.go);
//   - else relayed, on a circuit through a member that both ends are connected to
//     (relay.go, reserve.go);
//   - and direct after all, if the two ends then manage to dial each other at the same
//     moment, which opens both their NATs (punch.go, tcp.go).
//
// The invariant is that the two ends of every connection have shaken hands with each
// other, so a relay can neither read what it carries nor speak in a peer's name. The
// failure to guard against is a relay that dies: a peer keeps several, and probes them (probe.go).
// So it does with connections that a change of address may have killed (stale.go).
package p2p

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"

	"peerd/internal/version"
	"peerd/protocol/wire"
)

// Options configure a [Host].
type Options struct {
	Identity crypto.PrivKey
	// Key is nil for an open network.
	Key []byte
	// Announce lists addresses to tell others, beside those listened on.
	Announce []string
	// Filter lists the networks whose addresses are never dialled or announced.
	Filter []netip.Prefix
	// PortMapping asks the router to forward the ports that are listened on.
	PortMapping bool
	// Holds reports whether this peer provides a file.
	Holds func(root cid.Cid) bool
	// Relayed is told the bytes that this peer passes on for others, and may hold them back. It may be nil.
	Relayed  func(ctx context.Context, bytes int) error
	Registry prometheus.Registerer
}

// Host is a libp2p host with its DHT.
type Host struct {
	host.Host
	*gate
	DHT       *dht.IpfsDHT
	swarm     *swarm.Swarm
	open      bool
	announced []ma.Multiaddr
	explore   chan struct{}

	activity *activity
	identify identify.IDService
	missing  missing
	searches *searches
	twins    *twins
	stale    *staleConns

	relay        *relayService
	reservations *reservations
	observed     *observed
	punch        *holepunch.Service
	tcp          *tcpDials
	ports        portMapper

	ctx      context.Context // ends when the host closes
	cancel   context.CancelFunc
	spawning sync.Mutex // orders spawn and Close
	running  sync.WaitGroup
	undo     []func() error // what Close does, last first
}

// New returns a host that does not listen yet, so that handlers can be set first.
func New(opts Options) (*Host, error) {
	h := &Host{
		gate: &gate{filter: opts.Filter, offenders: map[peer.ID]offender{}}, open: opts.Key == nil,
		explore: make(chan struct{}, 1), twins: newTwins(),
		tcp: newTCPDials(), searches: &searches{running: map[peer.ID]chan struct{}{}},
	}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.activity = &activity{last: map[peer.ID]time.Time{}, prober: &prober{host: h, watched: map[peer.ID]*watch{}}}
	h.observed = &observed{host: h, views: map[network.Conn]view{}}
	h.reservations = newReservations(h)
	h.stale = &staleConns{host: h}
	for _, s := range opts.Announce {
		h.announced = append(h.announced, ma.StringCast(s)) // the configuration was validated
	}
	for _, start := range []func(Options) error{h.startLibp2p, h.startRelaying, h.startDHT} {
		if err := start(opts); err != nil {
			return nil, errors.Join(err, h.Close())
		}
	}
	return h, nil
}

func (h *Host) startLibp2p(opts Options) error {
	resources, err := newResourceManager(!h.open)
	if err != nil {
		return err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return errors.Join(err, resources.Close())
	}
	options := []libp2p.Option{
		libp2p.ConnectionGater(h.gate),
		libp2p.Identity(opts.Identity),
		libp2p.UserAgent("peerd/" + version.String()),
		libp2p.NoListenAddrs,
		libp2p.EnableRelay(),
		libp2p.Transport(h.tcp.newTransport),
		libp2p.ChainOptions(secureOptions(!h.open, tlsTransport{peers: peers, twins: h.twins})...),
		libp2p.BandwidthReporter(h.activity),
		libp2p.ResourceManager(resources),
		libp2p.SwarmOpts(swarm.WithDialRanker(h.rankDials)),
		// The detectors take a run of failed dials for a broken network, and then refuse to dial
		// anyone. In a small network, the retries of one dead peer are such a run.
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.PrometheusRegisterer(liveMetrics{opts.Registry}),
		libp2p.AddrsFactory(h.toAnnounce),
	}
	if h.open {
		options = append(options, libp2p.Transport(quic.NewTransport, quic.WithTLSIdentityOption(timeless(h.twins.process))))
	} else {
		options = append(options, libp2p.PrivateNetwork(opts.Key))
	}
	if opts.PortMapping {
		options = append(options, libp2p.NATManager(h.ports.start))
	}
	h.Host, err = libp2p.New(options...)
	if err != nil {
		return errors.Join(fmt.Errorf("start libp2p: %w", err), resources.Close(), peers.Close())
	}
	h.undo = append(h.undo, h.Host.Close)
	// libp2p.New makes no other kind of network or host.
	h.swarm = h.Network().(*swarm.Swarm)
	h.identify = h.Host.(interface{ IDService() identify.IDService }).IDService()
	return nil
}

// startRelaying starts the parts that reach peers behind NAT.
func (h *Host) startRelaying(opts Options) (err error) {
	h.relay, err = newRelayService(h, opts.Relayed)
	if err != nil {
		return fmt.Errorf("start the relay: %w", err)
	}
	h.undo = append(h.undo, h.relay.libp2p.Close)
	h.punch, err = newPunchService(h)
	if err != nil {
		return fmt.Errorf("start hole punching: %w", err)
	}
	h.reservations.changed, err = h.EventBus().Emitter(new(event.EvtAutoRelayAddrsUpdated))
	if err != nil {
		return err
	}
	identified, err := h.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted), eventbus.BufSize(256))
	if err != nil {
		return err
	}
	stopAnswering := h.Handle(wire.ReserveProtocol, h.reservations.answer)
	h.undo = append(h.undo, func() error {
		stopAnswering()
		return h.punch.Close()
	})
	h.Network().Notify(&network.NotifyBundle{ConnectedF: h.connected, DisconnectedF: h.disconnected})
	h.spawn(func(ctx context.Context) { h.observed.run(ctx, identified) })
	h.spawn(h.reservations.run)
	return nil
}

func (h *Host) startDHT(opts Options) (err error) {
	h.DHT, err = dht.New(h.Host, dht.Mode(dht.ModeServer), dht.ProtocolPrefix(wire.DHTPrefix),
		dht.DisableValues(), dht.RoutingTablePersistence(0), dht.AddressFilter(h.filter.keep), dht.RoutingTableFilter(fitsTable),
		dht.ProviderDatastore(newRecordTable(h.ID(), opts.Holds)), dht.ProviderManagerOpts(records.CleanupInterval(0)),
		dht.BucketSize(bucketSize), dht.Concurrency(parallelQueries), dht.RoutingTableRefreshPeriod(refreshEvery), dht.DisableAutoRefresh())
	if err != nil {
		return fmt.Errorf("start the DHT: %w", err)
	}
	h.undo = append(h.undo, h.DHT.Close)
	return nil
}

func (h *Host) connected(_ network.Network, conn network.Conn) {
	h.stale.checkOlder(conn)
	if IsRelayed(conn) {
		h.spawn(func(ctx context.Context) { h.watchCircuit(ctx, conn) })
	}
}

func (h *Host) disconnected(_ network.Network, conn network.Conn) {
	h.observed.forget(conn)
	if id := conn.RemotePeer(); h.Reach(id) != Direct {
		h.ConnManager().Unprotect(id, relayTag)
		h.relay.forget(id)
		h.reservations.forget(id)
	}
}

// spawn runs f in a goroutine that Close ends and waits for. It reports false if the host is closed.
func (h *Host) spawn(f func(context.Context)) bool {
	h.spawning.Lock()
	defer h.spawning.Unlock()
	if h.ctx.Err() != nil {
		return false
	}
	h.running.Go(func() { f(h.ctx) })
	return true
}

// Close stops the DHT and the host.
func (h *Host) Close() (err error) {
	h.spawning.Lock()
	h.cancel()
	h.spawning.Unlock()
	for _, undo := range slices.Backward(h.undo) {
		err = errors.Join(err, undo())
	}
	h.running.Wait()
	return err
}

// Known lists the peers in the DHT's table and those that are connected.
func (h *Host) Known() []peer.ID {
	ids := slices.Concat(h.DHT.RoutingTable().ListPeers(), h.Network().Peers())
	slices.Sort(ids)
	return slices.Compact(ids)
}

// rttKey is where the peerstore has the figure for [Host.RTT].
const rttKey = "peerd/rtt"

// RTT returns the round trip to a peer as the kernel timed it during the last
// handshake, or 0 if it did not. Unlike a ping's, it does not grow with the load on either machine.
func (h *Host) RTT(id peer.ID) time.Duration {
	value, _ := h.Peerstore().Get(id, rttKey) // without one there is no figure
	rtt, _ := value.(time.Duration)
	return rtt
}
