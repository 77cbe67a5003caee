package p2p

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// A circuit is a connection through a relay. Its address is the relay's, which may
// be left out for a relay that is connected, and then /p2p/RELAY/p2p-circuit.

// IsRelayed reports whether a connection runs through a relay.
func IsRelayed(conn network.Conn) bool { return isCircuit(conn.RemoteMultiaddr()) }

func isCircuit(addr ma.Multiaddr) bool {
	return slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
}

// isAnnouncedRelay tells a circuit that a peer announces from one that was guessed here.
func isAnnouncedRelay(addr ma.Multiaddr) bool { return isCircuit(addr) && addr[0].Code() != ma.P_P2P }

func circuitThrough(at ma.Multiaddr, relay peer.ID) ma.Multiaddr {
	return ma.Join(at, ma.StringCast("/p2p/"+relay.String()+"/p2p-circuit"))
}

// relayOf returns "" for an address that names no relay.
func relayOf(circuit ma.Multiaddr) peer.ID {
	for _, c := range circuit {
		if c.Code() == ma.P_P2P {
			return peer.ID(c.RawValue())
		}
	}
	return ""
}

// wasDialled reports whether this peer made a connection with an ordinary dial,
// which shows that the other end is reachable.
func wasDialled(conn network.Conn) bool {
	stat := conn.Stat()
	return stat.Direction == network.DirOutbound && stat.Extra[punchedKey{}] == nil && !IsRelayed(conn)
}
