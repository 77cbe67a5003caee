package node

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"peerd/internal/disk"
	"peerd/internal/text"
	"peerd/node/config"
	"peerd/node/internal/datadir"
	"peerd/node/internal/invite"
)

// An invite names this peer and a few neighbours, so that it outlives the inviter.
const (
	inviteNeighbours = 2
	inviteAddrs      = 6 // of this peer, beside those that it announces; a neighbour gets a third as many
)

// membership is the network that a peer is to be part of.
type membership struct {
	datadir.Network
	seeds   []peer.AddrInfo // the peers that the settings name
	founded bool
}

// chooseNetwork reconciles the settings with what the data folder remembers.
// It writes nothing.
func chooseNetwork(cfg config.Config, dir *datadir.Dir) (membership, error) {
	old, err := dir.Network()
	if err != nil {
		return membership{}, err
	}
	m := membership{Network: old, seeds: addrInfos(slices.Concat(cfg.Bootstrap, cfg.Neighbours))}
	fresh := old.Key == nil && !old.Open
	var invited []peer.AddrInfo
	switch {
	case cfg.Join != "":
		inv, err := readInvite(cfg.Join)
		if err == nil && cfg.Open && inv.Key != nil {
			err = errors.New("the invite is to a private network, so leave out --open")
		}
		if err != nil {
			return m, config.Invalid(fmt.Errorf("--join: %w", err))
		}
		m.Key, m.Open, invited = inv.Key, inv.Key == nil, inv.Peers
	case cfg.NetworkKey != "":
		m.Key, err = datadir.ReadKey(cfg.NetworkKey)
		if err != nil {
			return m, config.Invalid(fmt.Errorf("--network-key: %w", err))
		}
		m.Open = false
	case cfg.Open:
		m.Key, m.Open = nil, true
	case old.KeyMissing && old.Key == nil && (old.Met || len(old.Peers) > 0):
		return m, fmt.Errorf("%s is missing, and without it this peer cannot reach its network; copy it from another member, "+
			"or start with --join and an invite. To found a new network instead, remove network.json too", dir.Path(datadir.KeyFile))
	case fresh:
		m.Key = make([]byte, invite.KeyBytes)
		_, _ = rand.Read(m.Key) // it cannot fail
	}
	m.founded = fresh && cfg.Join == "" && cfg.NetworkKey == "" && len(m.seeds) == 0
	// A key file is how an operator changes the key of a whole network, and removing
	// swarm.key gives the old one up. Any other move would show a network's files to
	// strangers, unless there was no network.
	moveAllowed := fresh || old.KeyMissing || cfg.NetworkKey != ""
	if !moveAllowed && !bytes.Equal(m.Key, old.Key) {
		if old.Met {
			return m, config.Invalid(fmt.Errorf("the data folder %s belongs to another network, with another key; choose a new --data folder, "+
				"or remove %s and network.json from it to move this peer and its files", dir.Path(), datadir.KeyFile))
		}
		m.Peers = nil
	}
	m.seeds = append(m.seeds, invited...)
	if !m.Met {
		m.Peers = mergePeers(m.Peers, invited) // --join is needed once, even if nobody answers then
	}
	return m, nil
}

func mergePeers(old, added []peer.AddrInfo) []peer.AddrInfo {
	old = slices.DeleteFunc(slices.Clone(old), func(p peer.AddrInfo) bool {
		return slices.ContainsFunc(added, func(q peer.AddrInfo) bool { return q.ID == p.ID })
	})
	return append(old, added...)
}

// readInvite takes an invite, or the path of a file that holds one.
func readInvite(value string) (invite.Invite, error) {
	inv, err := invite.Parse(value)
	if err == nil {
		return inv, nil
	}
	raw, readErr := os.ReadFile(value)
	switch {
	case readErr == nil:
		value, err = text.Decode(raw)
		if err == nil {
			return invite.Parse(value)
		}
	case strings.Contains(value, "/p2p/"):
		err = errors.New("that is a peer's address, not an invite; use it with --bootstrap and --network-key, or ask `peerctl invite` for an invite")
	case strings.ContainsAny(value, `/\`) && !strings.Contains(value, invite.Prefix):
		err = readErr
	}
	return inv, err
}

// addrInfos takes addresses that the configuration has validated.
func addrInfos(addrs []string) (infos []peer.AddrInfo) {
	for _, s := range addrs {
		if info, err := peer.AddrInfoFromString(text.Word(s)); err == nil {
			infos = append(infos, *info)
		}
	}
	return infos
}

// prefixes takes networks that the configuration has validated.
func prefixes(networks []string) (list []netip.Prefix) {
	for _, s := range networks {
		list = append(list, netip.MustParsePrefix(s))
	}
	return list
}

// dialable takes addresses that the configuration has validated, and leaves out those that
// nobody could dial. Release 1 started with them, so they are no reason to refuse.
func dialable(announced []string, log *slog.Logger) (kept []string) {
	for _, s := range announced {
		switch addr := ma.StringCast(s); {
		case manet.IsIPUnspecified(addr):
			log.Warn("--announce has an address that names no machine, so it is left out; give the one at which others reach this peer", "address", s)
		case !slices.ContainsFunc(addr, givesPort):
			log.Warn("--announce has an address with no port, so it is left out; end it like /tcp/4700", "address", s)
		default:
			kept = append(kept, s)
		}
	}
	return kept
}

func givesPort(c ma.Component) bool {
	if c.Code() == ma.P_TCP || c.Code() == ma.P_UDP {
		return c.Value() != "0"
	}
	return c.Code() == ma.P_DNSADDR // it resolves to whole addresses
}

func (n *Node) invite() (string, error) {
	host := n.host
	inv := invite.Invite{Key: n.key, Peers: []peer.AddrInfo{{ID: host.ID(), Addrs: host.BestAddrs(host.ID(), inviteAddrs)}}}
	neighbours := n.overlay.Neighbours()
	for _, neighbour := range neighbours[:min(len(neighbours), inviteNeighbours)] {
		inv.Peers = append(inv.Peers, peer.AddrInfo{ID: neighbour.ID, Addrs: host.BestAddrs(neighbour.ID, inviteAddrs/3)})
	}
	return inv.Encode()
}

func (n *Node) writeInviteFile() error {
	if n.cfg.InviteFile == "" {
		return nil
	}
	word, err := n.invite()
	if err != nil {
		return fmt.Errorf("--invite-file: %w", err)
	}
	line := []byte(word + "\n")
	if now, err := os.ReadFile(n.cfg.InviteFile); err == nil && bytes.Equal(now, line) {
		return nil
	}
	err = disk.WriteFile(n.cfg.InviteFile, line)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) { // the peer must run for anyone to free space through it
		n.log.Warn("the disk is full, so --invite-file was not written; `peerctl invite` prints an invite", "error", err)
		return nil
	}
	if err != nil {
		return fmt.Errorf("--invite-file: %w", err)
	}
	return nil
}
