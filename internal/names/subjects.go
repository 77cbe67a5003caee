package names

import (
	"github.com/cespare/xxhash/v2"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protowire"

	"peerd/internal/inventory"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
)

// This file says what an inventory lists. The hashes are part of the wire format.

func subject(kind byte, fields ...string) inventory.Subject {
	b := append(make([]byte, 0, 256), kind)
	for _, field := range fields {
		b = protowire.AppendString(b, field)
	}
	return xxhash.Sum64(b)
}

func manifestSubject(s copies.Subject) inventory.Subject {
	return subject('f', s.Root.KeyString(), s.Split)
}

// fileSubject is that of a file that is held whole.
func fileSubject(root cid.Cid) inventory.Subject { return manifestSubject(copies.Subject{Root: root}) }

// nameSubject is that of a record on the name ring. All entries of a folder share
// one, so that a folder of any size takes a few bytes.
func nameSubject(r *wire.Record) inventory.Subject { return taggedSubject(r, nil) }

// keywordSubject is that of a record on the hashed ring, where its tags decide
// its keys too. So the entries for tags that a name has lost go, though the name stays.
func keywordSubject(r *wire.Record) inventory.Subject { return taggedSubject(r, r.GetTags()) }

func taggedSubject(r *wire.Record, tags []string) inventory.Subject {
	name := r.GetName()
	if InFolder(r) {
		name = TopOf(r)
	}
	return subject('n', append([]string{name, string(r.GetRoot())}, tags...)...)
}

func voids(inv *inventory.Inventory, r *wire.Record) bool {
	return inv != nil && inv.Voids(inventory.Records, r.GetSequence(), nameSubject(r))
}

// RingInventories implements [catalog.Inventories] for both rings.
type RingInventories struct{ *inventory.Keeper }

// Void reports whether its publisher has declared an entry void.
func (k RingInventories) Void(e *wire.Entry) bool {
	r := e.GetRecord()
	inv := k.Of(peer.ID(r.GetPublisher()))
	if inv == nil || len(e.GetPrefix()) == 0 {
		return voids(inv, r)
	}
	return inv.Voids(inventory.Records, r.GetSequence(), keywordSubject(r))
}
