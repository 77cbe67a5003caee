package datadir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const networkFile = "network.json"

// Network is what a peer remembers of its network.
type Network struct {
	// Key is nil on an open network, and before the first start.
	Key []byte `json:"-"`
	// KeyMissing is set if the peer was on a private network and swarm.key has gone.
	// Key is then the spare's, or nil if there is none.
	KeyMissing bool `json:"-"`
	Open       bool `json:"open"`
	// Met is set once the peer has been connected to another.
	Met bool `json:"met"`
	// Peers are the ones to try after a restart.
	Peers []peer.AddrInfo `json:"peers"`
}

// Network returns what is remembered. It writes nothing: [Dir.SaveNetwork] makes the
// repairs. A key outranks the flag for an open network, so that neither damage nor
// an interrupted change opens one by accident.
func (d *Dir) Network() (Network, error) {
	key, err := d.readKeyState()
	if err != nil {
		return Network{}, err
	}
	raw, err := d.read(networkFile)
	if err != nil {
		return Network{}, err
	}
	keyIsGone := key.missing() || key.replaced()
	if raw == nil && keyIsGone {
		// One accident does not take both files. This is how an operator moves a peer.
		hadNetwork := d.spare(networkFile) != nil || d.used && d.has(identityFile)
		if hadNetwork {
			d.warn(networkFile, "this file is missing, and "+KeyFile+" is missing or new, so this peer FORGETS ITS NETWORK; "+
				"if you did not mean that, start it with --join and an invite from any member")
		}
		return Network{Key: key.inFile}, nil
	}
	n, err := d.readPeers(raw)
	if err != nil {
		return Network{}, err
	}

	switch {
	case key.inFile != nil:
		n.Key = key.inFile
	case key.inSpare != nil && key.missing():
		d.warn(KeyFile, "the network key is missing, and is restored from its spare; to move this peer to another network, remove "+networkFile+" too")
		n.Key = key.inSpare
	case key.inSpare != nil:
		d.warn(KeyFile, "the network key is damaged, and is restored from its spare; if you changed it on purpose, pass the new key with --network-key")
		n.Key = key.inSpare
	case key.damaged():
		return Network{}, fmt.Errorf("%s is not a network key (%s), and has no sound spare; copy it from another member, "+
			"or remove it and start with --join and an invite", d.Path(KeyFile), keyLayout)
	}
	n.Open = n.Open && n.Key == nil
	n.KeyMissing = key.missing() && !n.Open
	if n.KeyMissing && n.Key == nil {
		d.warn(KeyFile, "the network key is missing, and has no sound spare; invites that were made with it work only if it is brought back")
	}
	return n, nil
}

// readPeers reconciles the content of network.json, which is nil if that is missing, with its spare.
func (d *Dir) readPeers(raw []byte) (Network, error) {
	spare := d.spare(networkFile)
	inFile, err := parseNetwork(raw)
	switch {
	case raw == nil && spare == nil:
		if d.has(identityFile) {
			d.warn(networkFile, "this peer has its keys but remembers no other peer, as after a restore; unless one dials it, start it with --join and an invite")
		}
		return Network{}, nil
	case err != nil && spare == nil:
		return Network{}, fmt.Errorf("%s is damaged (%w), and has no sound spare; remove it and pass --join again", d.Path(networkFile), err)
	case spare == nil || bytes.Equal(raw, spare):
		return inFile, err
	case err != nil || oneBitApart(raw, spare):
		d.warn(networkFile, "the list of peers is missing or damaged, and is restored from its spare")
		return parseNetwork(spare)
	}
	// The file may be an older one, or have been edited, or be newer by a crash
	// between the two writes. An address too many costs only a dial.
	d.warn(networkFile, "the list of peers is not the one that was last saved, so the peers of both are tried")
	inSpare, err := parseNetwork(spare)
	return Network{Open: inFile.Open && inSpare.Open, Met: inFile.Met || inSpare.Met, Peers: unitePeers(inSpare.Peers, inFile.Peers)}, err
}

func parseNetwork(raw []byte) (Network, error) {
	var n Network
	decoder := json.NewDecoder(bytes.NewReader(raw))
	// A flipped bit in a field's name would otherwise pass for a field that is not set.
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&n); err != nil {
		return Network{}, err
	}
	// Such a peer would be saved in a form that does not read back, in the spare too.
	if slices.ContainsFunc(n.Peers, func(p peer.AddrInfo) bool { return p.ID == "" }) {
		return Network{}, errors.New("a peer has no ID")
	}
	return n, nil
}

func unitePeers(peers, more []peer.AddrInfo) []peer.AddrInfo {
	for _, p := range more {
		i := slices.IndexFunc(peers, func(known peer.AddrInfo) bool { return known.ID == p.ID })
		if i < 0 {
			peers = append(peers, p)
		} else {
			peers[i].Addrs = ma.Unique(append(peers[i].Addrs, p.Addrs...))
		}
	}
	return peers
}

// SaveNetwork remembers n. A key that it replaces is kept as swarm.key.old. It fails
// only if a new key cannot be saved: without the list of peers, a peer still works.
func (d *Dir) SaveNetwork(n Network) error {
	if !d.keySaved {
		if err := d.saveKey(n.Key); err != nil {
			return err
		}
		d.keySaved = true
	}
	raw, err := json.MarshalIndent(n, "", "  ")
	if err != nil {
		return err
	}
	if err := d.write(networkFile, raw); err != nil {
		d.warn(networkFile, "could not save the list of peers, so the next start has only those from before", "error", err)
		return nil
	}
	d.saveSpare(networkFile, raw)
	return nil
}
