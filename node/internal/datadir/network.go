package datadir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"

	"peerd/internal/disk"
	"peerd/internal/text"
)

// KeyFile holds the key of a private network.
const KeyFile = "swarm.key"

const networkFile = "network.json"

// Network is what a peer remembers of its network.
type Network struct {
	// Key is nil on an open network, and before the first start.
	Key  []byte `json:"-"`
	Open bool   `json:"open"`
	// Met is set once the peer has been connected to another.
	Met bool `json:"met"`
	// Peers are the ones to try after a restart.
	Peers []peer.AddrInfo `json:"peers"`
}

// Network returns what is remembered. A key outranks the flag for an open
// network, so that an interrupted change never opens one by accident.
func (d *Dir) Network() (n Network, err error) {
	raw, err := d.read(networkFile)
	if err == nil && raw != nil {
		if err = json.Unmarshal(raw, &n); err != nil {
			err = fmt.Errorf("%s is damaged (%w); remove it and pass --join again", d.Path(networkFile), err)
		}
	}
	if err != nil {
		return n, err
	}
	if n.Key, err = ReadKey(d.Path(KeyFile)); errors.Is(err, fs.ErrNotExist) {
		return n, nil
	}
	n.Open = false
	return n, err
}

// SaveNetwork remembers n. A key that it replaces is kept as swarm.key.old.
func (d *Dir) SaveNetwork(n Network) error {
	old, err := ReadKey(d.Path(KeyFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if !bytes.Equal(old, n.Key) {
		if err := d.replaceKey(old, n.Key); err != nil {
			return err
		}
	}
	raw, err := json.MarshalIndent(n, "", "  ")
	if err != nil {
		return err
	}
	return disk.WriteFile(d.Path(networkFile), raw)
}

func (d *Dir) replaceKey(old, key []byte) error {
	if old != nil {
		if err := disk.WriteFile(d.Path(KeyFile+".old"), formatKey(old)); err != nil {
			return err
		}
	}
	if key == nil {
		return os.Remove(d.Path(KeyFile))
	}
	return disk.WriteFile(d.Path(KeyFile), formatKey(key))
}

func formatKey(key []byte) []byte {
	return fmt.Appendf(nil, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", key)
}

// ReadKey reads a file in the swarm.key format, however an editor saved it.
func ReadKey(path string) ([]byte, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if key, err := pnet.DecodeV1PSK(bytes.NewReader(raw)); err == nil {
		return key, nil
	}
	if s, err := text.Decode(raw); err == nil {
		if key, err := pnet.DecodeV1PSK(strings.NewReader(strings.Join(strings.Fields(s), "\n"))); err == nil {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s is not a network key: expected the lines /key/swarm/psk/1.0.0/, /base16/ and 64 hexadecimal digits", path)
}
