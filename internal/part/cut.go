package part

import (
	"encoding/binary"

	"github.com/ipfs/go-cid"
)

// At the start of a file, a part has at least minBytes, on average about meanExtra
// more, and ends once it has reached SmallBytes.
const (
	minBytes  = 2 << 20
	meanExtra = 4 << 20
	// SmallBytes is also the size up to which a file gains nothing by being split.
	SmallBytes = 8 << 20
)

// minWeight is what a tiny block counts as, so that the longest part stays within [MaxMembers].
const minWeight = 8 << 10

// scale makes parts longer as a file goes on. Short ones fill small disks to the
// brim, and long ones keep the bookkeeping of a terabyte small.
func scale(offset int64) int64 {
	switch {
	case offset < 64<<20:
		return 1
	case offset < 256<<20:
		return 2
	case offset < 1<<30:
		return 4
	}
	return 6
}

// Cutter groups a file's blocks into parts, in the order in which they come. Whether
// a part ends after a block follows from that block's hash. So after a change the
// boundaries soon fall where they fell before, and two versions share most parts.
//
// The zero value is ready for a file's first block.
type Cutter struct {
	members []Member
	listed  map[string]bool // the hashes of members
	weight  int64           // of members
	offset  int64           // the weight of the parts before
}

// Has reports whether the part that is being cut has a block already.
func (c *Cutter) Has(block cid.Cid) bool { return c.listed[string(block.Hash())] }

// Pending lists the members of the part that is being cut.
func (c *Cutter) Pending() []Member { return c.members }

// Add takes the next block, which is named by its SHA-256, and reports whether the
// part ends with it. The caller then takes the part with [Cutter.Cut].
func (c *Cutter) Add(block cid.Cid, size int) (ends bool) {
	if c.Has(block) {
		return false
	}
	if c.listed == nil {
		c.listed = map[string]bool{}
	}
	hash := block.Hash()
	c.listed[string(hash)] = true
	c.members = append(c.members, Member{CID: block, Size: size})
	weight := max(int64(size), minWeight)
	c.weight += weight

	factor := scale(c.offset)
	// The chance grows with the block, so that small and large blocks give parts of one length.
	draw := int64(binary.BigEndian.Uint32(hash[len(hash)-4:]))
	chosen := draw < weight<<32/(factor*meanExtra)
	return c.weight > factor*minBytes && chosen || c.weight >= factor*SmallBytes
}

// Cut ends the present part. It reports false if that has no block.
func (c *Cutter) Cut() (Part, bool) {
	if len(c.members) == 0 {
		return Part{}, false
	}
	p := New(c.members)
	*c = Cutter{offset: c.offset + c.weight}
	return p, true
}
