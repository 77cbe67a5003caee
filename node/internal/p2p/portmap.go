package p2p

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/net/nat"
	ma "github.com/multiformats/go-multiaddr"
)

// mappingWait outlasts libp2p's search for a router, and the request that follows it.
const mappingWait = nat.DiscoveryTimeout + 5*time.Second

// portMapper keeps hold of libp2p's port mapping, which does not report a failure.
type portMapper struct {
	manager basichost.NATManager // nil unless ports are to be mapped
	due     time.Time            // from then on, no mapping is a fault
}

func (m *portMapper) start(n network.Network) basichost.NATManager {
	m.manager, m.due = basichost.NewNATManager(n), time.Now().Add(mappingWait)
	return m.manager
}

// fault is empty if a port is forwarded, or none was asked for, or it is too early to say.
func (m *portMapper) fault(listening []ma.Multiaddr) string {
	isMapped := func(addr ma.Multiaddr) bool { return m.manager.GetMapping(addr) != nil }
	switch {
	case m.manager == nil || time.Now().Before(m.due):
		return ""
	case !m.manager.HasDiscoveredNAT():
		return "--port-mapping found no router that answers UPnP"
	case !slices.ContainsFunc(listening, isMapped):
		return "--port-mapping found a router, but it forwards no port"
	}
	return ""
}

// PortMappingFault says why no port is forwarded in spite of [Options.PortMapping]. It is empty otherwise.
func (h *Host) PortMappingFault() string { return h.ports.fault(h.Network().ListenAddresses()) }

// LogPortMapping waits until the router should have answered, and warns if no port is forwarded then.
func (h *Host) LogPortMapping(ctx context.Context, log *slog.Logger) {
	if !sleep(ctx, time.Until(h.ports.due)) {
		return
	}
	if fault := h.PortMappingFault(); fault != "" {
		log.Warn(fault + "; turn UPnP on there and restart the daemon, or forward the port by hand and use --announce")
	}
}
