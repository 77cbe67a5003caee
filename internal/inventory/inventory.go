// Package inventory lets peers forget removals. docs/internals/inventories.md is
// the specification.
//
// A tombstone or a withdrawal has to outlast every stale record that it overrules,
// and a peer may come back with one after any time. So a publisher that has removed
// much signs an [Inventory]: the sequence numbers that it has gone through, and the
// names and files that it still publishes. Whatever has one of those numbers and is
// not listed is void. That holds for a removal and for what it removed alike, so
// every peer deletes both, and never takes either again.
//
// A [Keeper] has the latest inventory of every publisher, and exchanges them with
// other peers. [Numbers] is a publisher's account of the numbers that it has used.
//
// # Invariant
//
// Only a publisher's signature makes anything void: no clock does, and no peer's
// absence or silence. The failure to guard against is a publisher that was restored
// from a backup, and leaves out a file that it has forgotten. So an inventory covers
// only the manifests whose numbers its publisher remembers using.
package inventory

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sort"

	"github.com/cespare/xxhash/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
)

// signingDomain keeps an inventory's signature from passing for any other.
const signingDomain = "peerd inventory 1\n"

var errForged = errors.New("an inventory that its publisher did not sign")

// Signer signs bytes with this peer's key, and checks anyone's.
type Signer interface {
	Sign(data []byte) ([]byte, error)
	Verify(publisher peer.ID, data, signature []byte) bool
}

// Subject is the hash of what a record or a manifest is about. A collision only
// keeps something from becoming void.
type Subject = uint64

// Kind says which of a publisher's two series a sequence number belongs to.
type Kind byte

// The values are part of the disk format.
const (
	Records Kind = iota
	Manifests
	kinds
)

// Inventory is one that has been verified. It never changes, so disk work may read
// it. The nil inventory makes nothing void.
type Inventory struct {
	head     *wire.InventoryHead
	signed   []byte // a wire.SignedInventory
	covered  [kinds]cover
	firsts   [kinds][]uint64 // of its stretches, in order
	subjects []Subject
}

// sign makes the inventory that has some content, whose subjects may be in any order.
func sign(content *wire.Inventory, signer Signer) (*Inventory, error) {
	slices.Sort(content.GetSubjects())
	content.Subjects = slices.Compact(content.GetSubjects())
	raw, _ := proto.Marshal(content) // numbers and bytes cannot fail
	signature, err := signer.Sign(append([]byte(signingDomain), raw...))
	if err != nil {
		return nil, fmt.Errorf("sign an inventory: %w", err)
	}
	signed, _ := proto.Marshal(&wire.SignedInventory{Inventory: raw, Signature: signature})
	return open(signed, signer)
}

// open decodes and verifies a wire.SignedInventory.
func open(signed []byte, signer Signer) (*Inventory, error) {
	if len(signed) > wire.MaxInventoryBytes {
		return nil, fmt.Errorf("%w: it has %d bytes, where the limit is %d", ErrTooLarge, len(signed), wire.MaxInventoryBytes)
	}
	var outer wire.SignedInventory
	var content wire.Inventory
	if proto.Unmarshal(signed, &outer) != nil || proto.Unmarshal(outer.GetInventory(), &content) != nil {
		return nil, fmt.Errorf("%w: an inventory cannot be decoded", wire.ErrMalformed)
	}
	publisher := content.GetPublisher()
	if !signer.Verify(peer.ID(publisher), append([]byte(signingDomain), outer.GetInventory()...), outer.GetSignature()) {
		return nil, errForged
	}
	if !slices.IsSorted(content.GetSubjects()) { // a search could miss one, and take it for void
		return nil, fmt.Errorf("%w: an inventory is out of order", wire.ErrMalformed)
	}
	inv := &Inventory{
		head:   &wire.InventoryHead{Publisher: publisher, Version: content.GetVersion(), Hash: xxhash.Sum64(signed), Size: uint32(len(signed))},
		signed: signed, subjects: content.GetSubjects(),
	}
	for kind, stretches := range stretchesOf(&content) {
		inv.covered[kind] = coverOf(stretches)
		for _, s := range stretches {
			inv.firsts[kind] = append(inv.firsts[kind], s.GetFirst())
		}
		slices.Sort(inv.firsts[kind])
	}
	// A name that the publisher has forgotten may be one that it has since put again and removed.
	// So records are covered between the stretches too. It lists the names that the ring has.
	if highest := inv.Highest(Records); highest > 0 {
		inv.covered[Records] = cover{{0, highest}}
	}
	return inv, nil
}

// ErrTooLarge means that a publisher has more names and files than an inventory can list.
var ErrTooLarge = errors.New("an inventory is too large")

func stretchesOf(content *wire.Inventory) [kinds][]*wire.Stretch {
	return [kinds][]*wire.Stretch{Records: content.GetRecords(), Manifests: content.GetManifests()}
}

// content decodes the inventory again.
func (inv *Inventory) content() *wire.Inventory {
	outer, content := new(wire.SignedInventory), new(wire.Inventory)
	_ = proto.Unmarshal(inv.signed, outer) // both have been decoded before
	_ = proto.Unmarshal(outer.GetInventory(), content)
	return content
}

// Voids reports whether what has a sequence number and a subject is void.
func (inv *Inventory) Voids(kind Kind, sequence uint64, subject Subject) bool {
	return inv != nil && inv.covered[kind].has(sequence) && !inv.Lists(subject)
}

// Lists reports whether the inventory has a subject.
func (inv *Inventory) Lists(subject Subject) bool {
	_, listed := slices.BinarySearch(inv.Subjects(), subject)
	return listed
}

// Subjects returns all that it lists, in order. The caller must not change them.
func (inv *Inventory) Subjects() []Subject {
	if inv == nil {
		return nil
	}
	return inv.subjects
}

// Highest returns the highest number that it covers, or 0.
func (inv *Inventory) Highest(kind Kind) uint64 {
	if inv == nil {
		return 0
	}
	return inv.covered[kind].highest()
}

// Hash tells inventories apart. It is 0 for the nil one.
func (inv *Inventory) Hash() uint64 { return inv.headOrNil().GetHash() }

func (inv *Inventory) headOrNil() *wire.InventoryHead {
	if inv == nil {
		return nil
	}
	return inv.head
}

func (inv *Inventory) publisher() peer.ID { return peer.ID(inv.head.GetPublisher()) }

// later is a total order of one publisher's inventories, so that all peers end up with the same.
func later(a, b *wire.InventoryHead) bool {
	return cmp.Or(cmp.Compare(a.GetVersion(), b.GetVersion()), cmp.Compare(a.GetHash(), b.GetHash())) > 0
}

// stretch is a wire.Stretch.
type stretch struct{ first, last uint64 }

func (s stretch) has(n uint64) bool { return s.first <= n && n <= s.last }

// cover is a set of numbers, as stretches that are in order and apart.
type cover []stretch

func coverOf(stretches []*wire.Stretch) (c cover) {
	byFirst := func(a, b *wire.Stretch) int { return cmp.Compare(a.GetFirst(), b.GetFirst()) }
	for _, s := range slices.SortedFunc(slices.Values(stretches), byFirst) {
		switch {
		case s.GetFirst() > s.GetLast(): // it has no numbers
		case len(c) > 0 && s.GetFirst() <= c.highest():
			c[len(c)-1].last = max(c.highest(), s.GetLast())
		default:
			c = append(c, stretch{s.GetFirst(), s.GetLast()})
		}
	}
	return c
}

func (c cover) has(n uint64) bool {
	i := sort.Search(len(c), func(i int) bool { return c[i].last >= n })
	return i < len(c) && c[i].has(n)
}

func (c cover) highest() uint64 {
	if len(c) == 0 {
		return 0
	}
	return c[len(c)-1].last
}
