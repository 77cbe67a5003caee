package p2p

import (
	"fmt"
	"slices"
	"strings"
	"syscall"

	ma "github.com/multiformats/go-multiaddr"
)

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
		if isTCP(addr) {
			// TCP alone is enough if that UDP port is taken.
			_ = h.listen(ma.StringCast(strings.Replace(addr.String(), "/tcp/", "/udp/", 1) + "/quic-v1"))
		}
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
