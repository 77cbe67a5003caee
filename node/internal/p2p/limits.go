package p2p

import (
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/libp2p/go-libp2p/x/rate"
)

const (
	// maxInbound and maxOutbound bound a peer's connections. libp2p would scale them by the
	// machine's memory, down to 64 inbound, and a small machine may be the only one that others can dial.
	maxInbound  = 1024
	maxOutbound = 1024
	// maxHandshakes bounds the connections of each direction whose peer is not known yet.
	maxHandshakes = 128
	// maxConnsPerAddress replaces libp2p's 8, since many peers may share a host, a NAT or a relay.
	maxConnsPerAddress = 256
	// maxStreamsPerProtocol bounds one peer's inbound streams of one protocol.
	maxStreamsPerProtocol = 256
)

func newResourceManager(private bool) (network.ResourceManager, error) {
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	limits.ProtocolPeerBaseLimit.StreamsInbound = maxStreamsPerProtocol
	chosen := rcmgr.PartialLimitConfig{
		System:    rcmgr.ResourceLimits{ConnsInbound: maxInbound, ConnsOutbound: maxOutbound, Conns: maxInbound + maxOutbound},
		Transient: rcmgr.ResourceLimits{ConnsInbound: maxHandshakes, ConnsOutbound: maxHandshakes, Conns: 2 * maxHandshakes},
	}
	if private {
		allowCircuits(&chosen)
	}
	perAddress := func(bits int) []rcmgr.ConnLimitPerSubnet {
		return []rcmgr.ConnLimitPerSubnet{{PrefixLength: bits, ConnCount: maxConnsPerAddress}}
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(chosen.Build(limits.AutoScale())),
		rcmgr.WithMetricsDisabled(), // they cost a tenth of a connection's CPU, and most of a scrape
		rcmgr.WithLimitPerSubnet(perAddress(32), perAddress(56)),
		rcmgr.WithConnRateLimiters(&rate.Limiter{GlobalLimit: rate.Limit{RPS: 500, Burst: 1000}}))
}

// allowCircuits makes room for a relay's circuits between members. Each is two streams.
// Their memory is left to the limits of the whole peer.
func allowCircuits(limits *rcmgr.PartialLimitConfig) {
	streams := func(n rcmgr.LimitVal) rcmgr.ResourceLimits {
		return rcmgr.ResourceLimits{Streams: n, StreamsInbound: n, StreamsOutbound: n, Memory: rcmgr.Unlimited64}
	}
	all, perPeer := streams(2*maxCircuits), streams(maxCircuitsPerPeer)
	limits.Service = map[string]rcmgr.ResourceLimits{relay.ServiceName: all}
	limits.ServicePeer = map[string]rcmgr.ResourceLimits{relay.ServiceName: perPeer}
	limits.Protocol = map[protocol.ID]rcmgr.ResourceLimits{circuit.ProtoIDv2Hop: all, circuit.ProtoIDv2Stop: all}
	limits.ProtocolPeer = map[protocol.ID]rcmgr.ResourceLimits{circuit.ProtoIDv2Hop: perPeer, circuit.ProtoIDv2Stop: perPeer}
}
