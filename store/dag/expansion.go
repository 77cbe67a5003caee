package dag

import (
	"context"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
)

const (
	// MaxBlocks bounds the blocks of one file or folder, repeats included. A few
	// blocks that link to each other many times could otherwise unfold for ever.
	MaxBlocks = 1 << 25
	// After surveyAfter links below repeated nodes, the whole DAG is measured
	// before any more of it is unfolded.
	surveyAfter = 2000
	surveyBatch = 16
	maxSeen     = 1 << 16
	// maxLevels bounds a chain of links.
	maxLevels = 1 << 13
)

var errTooMany = fmt.Errorf("%w: it unfolds into more than %d blocks", ErrMalformed, MaxBlocks)

// expansion watches how far a DAG unfolds.
type expansion struct {
	root     *node
	blocks   int
	seen     map[cid.Cid]bool // recent nodes with links; nil once the DAG was measured
	repeated int
}

// count notes a visit, and reports whether it is time to measure the DAG.
func (x *expansion) count(n *node) (surveyIsDue bool, err error) {
	x.blocks++
	if x.blocks > MaxBlocks {
		return false, errTooMany
	}
	if x.seen == nil || len(n.links) == 0 {
		return false, nil
	}
	if x.seen[n.block.Cid()] {
		x.repeated += len(n.links)
	} else if len(x.seen) >= maxSeen {
		clear(x.seen)
	}
	x.seen[n.block.Cid()] = true
	return x.repeated > surveyAfter, nil
}

// outline is the shape of a DAG: for each node that is no raw block, its raw
// links as a number and its other links.
type outline map[cid.Cid]*shape

type shape struct {
	raw   int
	links []cid.Cid
	total int // with everything below; 0 until known
}

// survey fetches each distinct node once, and fails if the DAG unfolds too far.
// It needs a fetcher with nothing else requested.
func (x *expansion) survey(ctx context.Context, f Fetcher) error {
	x.seen = nil
	root := x.root.block.Cid()
	shapes, links := outline{root: {}}, 0
	queue := shapes.add(x.root)
	for len(queue) > 0 {
		batch := slices.Clone(queue[:min(len(queue), surveyBatch)])
		queue = queue[len(batch):]
		for _, c := range batch {
			f.Request(c, minWeight)
		}
		left := len(batch)
		for left > 0 {
			arrived, err := f.Receive(ctx, true)
			if err != nil {
				return err
			}
			for _, b := range arrived {
				n, err := decode(b)
				if err != nil {
					return err
				}
				queue = append(queue, shapes.add(n)...)
				links += len(shapes[b.Cid()].links)
			}
			left -= len(arrived)
		}
		if links > maxPending {
			return nil // it is large in earnest; counting the visits still bounds it
		}
	}
	_, err := shapes.total(root, 0)
	return err
}

// add fills in a node's shape, and returns the nodes first heard of.
func (o outline) add(n *node) (unknown []cid.Cid) {
	s := o[n.block.Cid()]
	for _, l := range n.links {
		if l.Cid.Type() == cid.Raw {
			s.raw++
			continue
		}
		s.links = append(s.links, l.Cid)
		if o[l.Cid] == nil {
			o[l.Cid], unknown = new(shape), append(unknown, l.Cid)
		}
	}
	return unknown
}

func (o outline) total(c cid.Cid, level int) (int, error) {
	s := o[c]
	if level > maxLevels {
		return 0, fmt.Errorf("%w: its blocks are nested more than %d deep", ErrMalformed, maxLevels)
	}
	if s.total > 0 {
		return s.total, nil
	}
	total := 1 + s.raw
	for _, l := range s.links {
		below, err := o.total(l, level+1)
		if err != nil {
			return 0, err
		}
		total += below
		if total > MaxBlocks {
			return 0, errTooMany
		}
	}
	s.total = total
	return total, nil
}
