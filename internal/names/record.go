package names

import (
	"bytes"
	"maps"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
)

// CID returns the content of a record that has been verified.
func CID(r *wire.Record) cid.Cid { return cidOf(r.GetCid()) }

func cidOf(verified []byte) cid.Cid {
	c, _ := cid.Cast(verified)
	return c
}

// Live reports whether there is a record, and it is no tombstone.
func Live(r *wire.Record) bool { return r != nil && !r.GetRemoved() }

// InFolder tells an entry of a folder from a name that was put.
func InFolder(r *wire.Record) bool { return len(r.GetRoot()) > 0 }

// WasPut reports whether a record is live, and no entry of a folder.
func WasPut(r *wire.Record) bool { return Live(r) && !InFolder(r) }

// WasPutFor reports whether a record is that of a live name that was put for some content.
func WasPutFor(r *wire.Record, root cid.Cid) bool { return WasPut(r) && CID(r) == root }

// TopOf returns the name that an entry's folder was put under.
func TopOf(r *wire.Record) string {
	name := r.GetName()
	for range bytes.Count(r.GetPath(), []byte("/")) + 1 {
		name = name[:max(strings.LastIndexByte(name, '/'), 0)]
	}
	return name
}

// Tombstone returns what takes the place of a record that is removed, unsigned.
func Tombstone(r *wire.Record) *wire.Publication {
	r = proto.CloneOf(r)
	r.Removed = true
	return &wire.Publication{Record: r}
}

func sameRecord(a, b *wire.Record) bool { return bytes.Equal(a.GetSignature(), b.GetSignature()) }

// sameEffect reports whether two records, either of which may be nil, give a name the same content or both none.
func sameEffect(a, b *wire.Record) bool {
	if !Live(a) || !Live(b) {
		return Live(a) == Live(b)
	}
	return CID(a) == CID(b)
}

// inNameOrder lists records that are kept by name. A map's own order would keep a seed from replaying.
func inNameOrder(byName map[string]*wire.Record) (records []*wire.Record) {
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		records = append(records, byName[name])
	}
	return records
}
