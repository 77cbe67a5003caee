// Package part cuts the blocks of a file into parts, which are what the pool places,
// counts and heals. The file's own DAG and CID know nothing of them.
//
// A part is a run of the file's blocks, its members, and one more block that lists
// them, its node. The node's CID names the part. docs/internals/parts.md has the format.
package part

import (
	"encoding/binary"
	"errors"
	"fmt"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

// codec lies in the range that the multicodec table leaves for private use. So a CID
// alone tells a part from a file, and no user can put or get a part.
const codec = 0x300070

// version is the first byte of a node.
const version = 1

const (
	// MaxMembers bounds the blocks of one part, which keeps its node below 1 MiB.
	MaxMembers = 1 << 14
	// maxMemberBytes is more than any block that a peer transfers.
	maxMemberBytes = 1 << 30
)

// ErrMalformed marks a block that is not the node of a part.
var ErrMalformed = errors.New("not a valid part")

// Is reports whether a CID names a part.
func Is(c cid.Cid) bool { return c.Defined() && c.Type() == codec }

// Member is one of a part's blocks.
type Member struct {
	CID  cid.Cid
	Size int
}

// Part is a node and what it lists.
type Part struct {
	Node    blocks.Block
	Members []Member
}

// CID names the part.
func (p Part) CID() cid.Cid { return p.Node.Cid() }

// Size counts the bytes of the members and of the node.
func (p Part) Size() int64 {
	size := int64(len(p.Node.RawData()))
	for _, m := range p.Members {
		size += int64(m.Size)
	}
	return size
}

// New returns the part that has some members.
func New(members []Member) Part {
	data := []byte{version}
	for _, m := range members {
		data = append(data, m.CID.Bytes()...)
		data = binary.AppendUvarint(data, uint64(m.Size))
	}
	hash, _ := multihash.Sum(data, multihash.SHA2_256, -1)             // that hash cannot fail
	node, _ := blocks.NewBlockWithCid(data, cid.NewCidV1(codec, hash)) // nor can this, with the block's own hash
	return Part{Node: node, Members: members}
}

// Decode reads a node that came from another peer.
func Decode(node blocks.Block) (Part, error) {
	malformed := func(cause string) (Part, error) {
		return Part{}, fmt.Errorf("%w: block %s %s", ErrMalformed, node.Cid(), cause)
	}
	data := node.RawData()
	if !Is(node.Cid()) || len(data) == 0 || data[0] != version {
		return malformed("is no node of a known version")
	}
	p := Part{Node: node}
	listed := map[string]bool{}
	for rest := data[1:]; len(rest) > 0; {
		cidBytes, c, err := cid.CidFromBytes(rest)
		if err != nil {
			return malformed("lists what is no CID")
		}
		size, sizeBytes := binary.Uvarint(rest[cidBytes:])
		switch {
		case sizeBytes <= 0 || size > maxMemberBytes:
			return malformed("lists a block without a valid size")
		case c.Prefix().MhType != multihash.SHA2_256 || c.Prefix().MhLength != 32:
			return malformed("lists a block that is not named by its SHA-256")
		case listed[string(c.Hash())]:
			return malformed("lists a block twice")
		case len(p.Members) == MaxMembers:
			return malformed("lists too many blocks")
		}
		listed[string(c.Hash())] = true
		p.Members = append(p.Members, Member{CID: c, Size: int(size)})
		rest = rest[cidBytes+sizeBytes:]
	}
	return p, nil
}
