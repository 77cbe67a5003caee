package dag

import (
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
)

// For each so many bytes of the window, the scout may have one request under
// way, and may let the cursor know of one link.
const (
	windowPerScout = 128 << 10
	windowPerLink  = 1 << 10
	// maxLeads bounds the nodes that wait for it.
	maxLeads = 1 << 12
)

// scout fetches the folders beyond the window. Within it, each level of folders
// would wait behind all that was requested before, and a long link would run dry.
type scout struct {
	leads    []*pending
	underWay int
	// off is set once a node has turned out to hold content, as small files do
	// without raw leaves. Fetching those early would only take memory.
	off bool
}

// note takes the links of a node that has just been filled in.
func (s *scout) note(folder *pending) {
	if s.off || folder.node.kind == unixfs.TFile {
		return
	}
	p := folder
	for range folder.node.links {
		if p = p.next; p.cid.Type() != cid.Raw && len(s.leads) < maxLeads {
			s.leads = append(s.leads, p)
		}
	}
}

func (s *scout) arrived(p *pending, n *node) {
	if p.scouted {
		p.scouted, s.underWay = false, s.underWay-1
	}
	if n.kind == unixfs.TFile && len(n.data) > 0 && p.cid.Type() != cid.Raw {
		s.off, s.leads = true, nil
	}
}

func (c *cursor) scoutAhead(window int64) {
	s := &c.scout
	for len(s.leads) > 0 && int64(s.underWay) < window/windowPerScout && int64(c.count) < window/windowPerLink && c.held < window {
		p := s.leads[0]
		if s.leads = s.leads[1:]; !p.requested {
			p.scouted, s.underWay = true, s.underWay+1
			c.request(p, minWeight)
		}
	}
}
