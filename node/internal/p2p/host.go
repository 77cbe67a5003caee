// Package p2p sets up a peer's libp2p host and Kademlia DHT, keeps it in touch
// with its network, and announces what it holds.
package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"

	"peerd/internal/version"
	"peerd/node/internal/invite"
	"peerd/protocol/wire"
)

// maxConnsPerAddress replaces libp2p's 8, since many peers may share a host or a NAT.
const maxConnsPerAddress = 256

// Options configure a [Host].
type Options struct {
	Identity crypto.PrivKey
	// Key is nil for an open network.
	Key []byte
	// Announce lists addresses to tell others, beside those listened on.
	Announce []string
	// Holds reports whether this peer provides a file.
	Holds    func(root cid.Cid) bool
	Registry prometheus.Registerer
}

// Host is a libp2p host with its DHT.
type Host struct {
	host.Host
	*gate
	DHT       *dht.IpfsDHT
	open      bool
	announced []ma.Multiaddr
	explore   chan struct{}

	activity *activity
	missing  missing
	twins    *twins
}

// New returns a host that does not listen yet, so that handlers can be set first.
func New(opts Options) (*Host, error) {
	resources, err := newResourceManager()
	if err != nil {
		return nil, err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	announced := make([]ma.Multiaddr, len(opts.Announce))
	for i, s := range opts.Announce {
		announced[i] = ma.StringCast(s) // the configuration was validated
	}
	g := &gate{offenders: map[peer.ID]offender{}}
	active := &activity{last: map[peer.ID]time.Time{}}
	twins := newTwins()
	options := []libp2p.Option{
		libp2p.ConnectionGater(g),
		libp2p.Identity(opts.Identity),
		libp2p.UserAgent("peerd/" + version.String()),
		libp2p.NoListenAddrs,
		libp2p.DisableRelay(),
		// With port reuse a second daemon would share a taken port unnoticed.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.ChainOptions(secureOptions(opts.Key != nil, tlsTransport{peers: peers, twins: twins})...),
		libp2p.BandwidthReporter(active),
		libp2p.ResourceManager(resources),
		libp2p.SwarmOpts(swarm.WithDialRanker(preferTCP)),
		libp2p.PrometheusRegisterer(liveMetrics{opts.Registry}),
		libp2p.AddrsFactory(func(addrs []ma.Multiaddr) []ma.Multiaddr { return slices.Concat(announced, addrs) }),
	}
	if opts.Key != nil {
		options = append(options, libp2p.PrivateNetwork(opts.Key))
	} else {
		options = append(options, libp2p.Transport(quic.NewTransport, quic.WithTLSIdentityOption(timeless(twins.process))))
	}
	h, err := libp2p.New(options...)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start libp2p: %w", err), resources.Close(), peers.Close())
	}
	table, err := dht.New(h, dht.Mode(dht.ModeServer), dht.ProtocolPrefix(wire.DHTPrefix),
		dht.DisableValues(), dht.RoutingTablePersistence(0),
		dht.ProviderDatastore(newRecordTable(h.ID(), opts.Holds)), dht.ProviderManagerOpts(records.CleanupInterval(0)),
		dht.BucketSize(bucketSize), dht.Concurrency(parallelQueries), dht.RoutingTableRefreshPeriod(refreshEvery), dht.DisableAutoRefresh())
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start the DHT: %w", err), h.Close())
	}
	return &Host{announced: announced, Host: h, gate: g, DHT: table, open: opts.Key == nil, explore: make(chan struct{}, 1), activity: active, twins: twins}, nil
}

func newResourceManager() (network.ResourceManager, error) {
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	limits.ProtocolPeerBaseLimit.StreamsInbound = 256
	perAddress := func(bits int) []rcmgr.ConnLimitPerSubnet {
		return []rcmgr.ConnLimitPerSubnet{{PrefixLength: bits, ConnCount: maxConnsPerAddress}}
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.AutoScale()),
		rcmgr.WithMetricsDisabled(), // they cost a tenth of a connection's CPU, and most of a scrape
		rcmgr.WithLimitPerSubnet(perAddress(32), perAddress(56)),
		rcmgr.WithConnRateLimiters(&rate.Limiter{GlobalLimit: rate.Limit{RPS: 500, Burst: 1000}}))
}

// preferTCP gives TCP a head start, since it moves bytes three times as fast as QUIC.
func preferTCP(addrs []ma.Multiaddr) []network.AddrDelay {
	ranked := swarm.NoDelayDialRanker(addrs)
	for i := range ranked {
		if !isTCP(ranked[i].Addr) {
			ranked[i].Delay = 300 * time.Millisecond
		}
	}
	return ranked
}

func isTCP(addr ma.Multiaddr) bool {
	return len(addr) > 0 && addr[len(addr)-1].Code() == ma.P_TCP
}

// Listen opens every address or fails; none means port 4700 on all. On an open
// network each TCP address gets QUIC on the same port beside it.
func (h *Host) Listen(addrs []string) error {
	optional := ""
	if len(addrs) == 0 {
		optional = "/ip6/::/tcp/4700" // the machine may have no IPv6
		addrs = []string{"/ip4/0.0.0.0/tcp/4700", optional}
	}
	for _, s := range addrs {
		if err := h.listen(ma.StringCast(s)); err != nil && s != optional {
			return err
		}
	}
	if !h.open || slices.ContainsFunc(addrs, func(s string) bool { return strings.Contains(s, "/quic") }) {
		return nil
	}
	for _, addr := range h.Network().ListenAddresses() {
		// TCP alone is enough if that UDP port is taken.
		_ = h.listen(ma.StringCast(strings.Replace(addr.String(), "/tcp/", "/udp/", 1) + "/quic-v1"))
	}
	return nil
}

func (h *Host) listen(addr ma.Multiaddr) error {
	switch err := h.Network().Listen(addr); {
	case err == nil:
		return nil
	case strings.Contains(err.Error(), syscall.EADDRINUSE.Error()): // the swarm does not wrap its causes
		return fmt.Errorf("cannot listen on %s: the port is already in use; choose another with --listen", addr)
	case !isTCP(addr) && !h.open:
		return fmt.Errorf("cannot listen on %s: a private network runs on TCP only", addr)
	default:
		return fmt.Errorf("cannot listen on %s: %w", addr, err)
	}
}

// Close stops the DHT and the host.
func (h *Host) Close() error { return errors.Join(h.DHT.Close(), h.Host.Close()) }

// Info returns where a peer, this one included, can be dialled: TCP first, and
// loopback last.
func (h *Host) Info(id peer.ID) peer.AddrInfo {
	addrs := h.Peerstore().Addrs(id)
	if id == h.ID() {
		addrs = h.Addrs()
	}
	if len(addrs) > wire.MaxAddrs { // or a machine's many bridges would push out its real address
		addrs = h.BestAddrs(id, max(wire.MaxAddrs-len(h.announced), 1))
	}
	rank := func(addr ma.Multiaddr) (r int) {
		if manet.IsIPLoopback(addr) {
			r += 2
		}
		if !isTCP(addr) {
			r++
		}
		return r
	}
	addrs = slices.Clone(addrs)
	slices.SortFunc(addrs, func(a, b ma.Multiaddr) int { return cmp.Or(rank(a)-rank(b), a.Compare(b)) })
	return peer.AddrInfo{ID: id, Addrs: addrs[:min(len(addrs), wire.MaxAddrs)]}
}

// BestAddrs returns up to limit of a peer's addresses, those first that are most
// likely to reach it. For this peer it adds all that it announces.
func (h *Host) BestAddrs(id peer.ID, limit int) []ma.Multiaddr {
	if id == h.ID() {
		return invite.OwnAddrs(h.announced, h.Addrs(), invite.Interfaces(), limit)
	}
	var connected []ma.Multiaddr
	for _, conn := range h.Network().ConnsToPeer(id) {
		connected = append(connected, conn.RemoteMultiaddr())
	}
	return invite.NeighbourAddrs(h.Peerstore().Addrs(id), connected, limit)
}

// RawAddrs returns where a peer can be dialled, as [Host.Learn] takes it.
func (h *Host) RawAddrs(id peer.ID) (raw [][]byte) {
	for _, addr := range h.Info(id).Addrs {
		if b := addr.Bytes(); len(b) <= wire.MaxAddrBytes {
			raw = append(raw, b)
		}
	}
	return raw
}

// Learn notes, for a while, addresses that another peer reported.
func (h *Host) Learn(id peer.ID, raw [][]byte) {
	for _, b := range raw {
		if addr, err := ma.NewMultiaddrBytes(b); err == nil && id != h.ID() {
			h.Peerstore().AddAddr(id, addr, peerstore.TempAddrTTL)
		}
	}
}

// Known lists the peers in the DHT's table and those that are connected.
func (h *Host) Known() []peer.ID {
	ids := slices.Concat(h.DHT.RoutingTable().ListPeers(), h.Network().Peers())
	slices.Sort(ids)
	return slices.Compact(ids)
}

// Connected reports whether there is a connection to a peer.
func (h *Host) Connected(id peer.ID) bool { return h.Network().Connectedness(id) == network.Connected }

// rttKey is where the peerstore has the figure for [Host.RTT].
const rttKey = "peerd/rtt"

// RTT returns the round trip to a peer as the kernel timed it during the last
// handshake, or 0 if it did not. Unlike a ping's, it does not grow with the load on either machine.
func (h *Host) RTT(id peer.ID) time.Duration {
	value, _ := h.Peerstore().Get(id, rttKey) // without one there is no figure
	rtt, _ := value.(time.Duration)
	return rtt
}

// Dial connects to a peer, asking the DHT for its addresses if those at hand
// fail. Callers pace their own retries, so libp2p's back-off is bypassed.
func (h *Host) Dial(ctx context.Context, id peer.ID) error {
	if h.Connected(id) {
		h.missing.found(id)
		return nil
	}
	forced := network.WithForceDirectDial(ctx, "the caller paces its retries")
	err := h.Connect(forced, peer.AddrInfo{ID: id})
	if err != nil && ctx.Err() == nil && h.Admits(id) && h.missing.due(id, time.Now()) {
		if info, findErr := h.DHT.FindPeer(ctx, id); findErr == nil {
			err = h.Connect(forced, info)
		}
	}
	if err == nil {
		h.missing.found(id)
	}
	return err
}

// Stream opens a stream to a peer. Without dial it uses only a connection that exists.
func (h *Host) Stream(ctx context.Context, id peer.ID, proto protocol.ID, dial bool) (network.Stream, error) {
	if dial {
		if err := h.Dial(ctx, id); err != nil {
			return nil, err
		}
	}
	return h.NewStream(network.WithNoDial(ctx, "connected already"), id, proto)
}
