package copies

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// maxCounted bounds the splits of one file that a census tells apart.
const maxCounted = 8

// census counts the holders of each part of a file. Several publishers may have put
// the file, and each has then split it on its own.
type census struct{ splits []countedSplit }

type countedSplit struct {
	key     splitKey
	holders []uint16 // by a part's index
}

// add counts a peer's share, and returns how many parts that has.
func (c *census) add(theirs *wire.Holding) (parts int) {
	manifest := theirs.GetManifest()
	split := manifest.GetSplit()
	if split.GetParts() == 0 || manifest.GetCopies() == 0 {
		return 0
	}
	key := splitKey{string(split.GetId()), peer.ID(manifest.GetPublisher())}
	i := slices.IndexFunc(c.splits, func(s countedSplit) bool { return s.key == key })
	if i < 0 {
		if len(c.splits) == maxCounted {
			return 0
		}
		i = len(c.splits)
		c.splits = append(c.splits, countedSplit{key, make([]uint16, split.GetParts())})
	}
	for index := range c.splits[i].holders {
		if hasBit(theirs.GetShare().GetParts(), uint32(index)) {
			c.splits[i].holders[index]++
			parts++
		}
	}
	return parts
}

// locate describes the split that is in the best state.
func (c *census) locate(sources []Source) Location {
	best := Location{Sources: sources}
	for _, s := range c.splits {
		l := Location{Sources: sources, Parts: len(s.holders), Copies: int(slices.Min(s.holders))}
		for _, n := range s.holders {
			if n == 0 {
				l.Missing++
			}
		}
		better := cmp.Or(l.Copies-best.Copies, best.Missing-l.Missing) > 0
		if best.Parts == 0 || better {
			best = l
		}
	}
	return best
}
