// Package invite packs what a newcomer needs into one word: the network key
// and a few peers' addresses.
package invite

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"peerd/internal/text"
	"peerd/protocol/wire"
)

// Prefix starts every invite, and holds the format's version.
const Prefix = "peerd1"

// KeyBytes is the length of a network key.
const KeyBytes = 32

// Letters and digits alone survive double clicks, shells and chat programs.
var encoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

var errDamaged = errors.New("the invite is cut short or mistyped; copy all of what `peerctl invite` prints")

// Invite is the way into a network.
type Invite struct {
	// Key is nil for an open network.
	Key   []byte
	Peers []peer.AddrInfo
}

// Encode returns the invite as one word.
func (inv Invite) Encode() (string, error) {
	m := &wire.Invite{Key: inv.Key}
	for _, p := range inv.Peers {
		contact := &wire.Contact{Id: []byte(p.ID)}
		for _, addr := range p.Addrs {
			contact.Addrs = append(contact.Addrs, addr.Bytes())
		}
		m.Peers = append(m.Peers, contact)
	}
	body, err := proto.Marshal(m)
	if err != nil {
		return "", err
	}
	return Prefix + encoding.EncodeToString(binary.BigEndian.AppendUint32(body, crc32.ChecksumIEEE(body))), nil
}

// Parse reads an invite as people paste it. Its errors never quote the invite,
// which is a secret.
func Parse(pasted string) (Invite, error) {
	word, ok := strings.CutPrefix(strings.ToLower(text.Word(pasted)), Prefix)
	if !ok {
		return Invite{}, errors.New("that is not an invite: one starts with " + Prefix + ", and `peerctl invite` prints it")
	}
	raw, err := encoding.DecodeString(strings.TrimRight(word, ".,;"))
	if err != nil || len(raw) < crc32.Size {
		return Invite{}, errDamaged
	}
	body, sum := raw[:len(raw)-crc32.Size], raw[len(raw)-crc32.Size:]
	var m wire.Invite
	if binary.BigEndian.Uint32(sum) != crc32.ChecksumIEEE(body) || proto.Unmarshal(body, &m) != nil {
		return Invite{}, errDamaged
	}
	if n := len(m.GetKey()); n != 0 && n != KeyBytes || len(m.GetPeers()) == 0 {
		return Invite{}, errDamaged
	}
	inv := Invite{Key: append([]byte(nil), m.GetKey()...)}
	for _, contact := range m.GetPeers() {
		id, err := peer.IDFromBytes(contact.GetId())
		if err != nil {
			return Invite{}, errDamaged
		}
		info := peer.AddrInfo{ID: id}
		for _, raw := range contact.GetAddrs() {
			if addr, err := multiaddr.NewMultiaddrBytes(raw); err == nil { // a later release may know more kinds
				info.Addrs = append(info.Addrs, addr)
			}
		}
		inv.Peers = append(inv.Peers, info)
	}
	return inv, nil
}
