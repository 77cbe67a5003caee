package dag

import (
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
)

// For each so many bytes of the window, the prefetcher may have one request in
// flight, and may let the cursor know of one link.
const (
	windowPerPrefetch = 128 << 10
	windowPerLink     = 1 << 10
	// maxQueued bounds the nodes that wait for it.
	maxQueued = 1 << 12
)

// prefetcher fetches the folders beyond the window. Within it, each level of folders
// would wait behind all that was requested before, and a long link would run dry.
type prefetcher struct {
	queue    []*pending
	inFlight int
	// off is set once a node has turned out to hold content, as small files do
	// without raw leaves. Fetching those early would only take memory.
	off bool
}

// enqueueLinks takes the links of a node that has just been filled in.
func (f *prefetcher) enqueueLinks(folder *pending) {
	if f.off || folder.node.kind == unixfs.TFile {
		return
	}
	p := folder
	for range folder.node.links {
		p = p.next
		if p.cid.Type() != cid.Raw && len(f.queue) < maxQueued {
			f.queue = append(f.queue, p)
		}
	}
}

func (f *prefetcher) arrived(p *pending, n *node) {
	if p.prefetching {
		p.prefetching = false
		f.inFlight--
	}
	holdsContent := n.kind == unixfs.TFile && len(n.data) > 0 && p.cid.Type() != cid.Raw
	if holdsContent {
		f.off, f.queue = true, nil
	}
}

func (c *cursor) prefetch(window int64) {
	f := &c.prefetcher
	for len(f.queue) > 0 && c.mayPrefetch(window) {
		p := f.queue[0]
		f.queue = f.queue[1:]
		if !p.requested {
			p.prefetching = true
			f.inFlight++
			c.request(p, minWeight)
		}
	}
}

// mayPrefetch keeps the requests, the known links and the bytes held in proportion to the window.
func (c *cursor) mayPrefetch(window int64) bool {
	return int64(c.prefetcher.inFlight) < window/windowPerPrefetch && int64(c.count) < window/windowPerLink && c.held < window
}
