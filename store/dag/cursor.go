package dag

import (
	"context"
	"fmt"
	"slices"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
)

// Fetcher supplies blocks, many at a time.
type Fetcher interface {
	// Request asks for a block of about size bytes, and returns at once.
	Request(c cid.Cid, size int)
	// Receive returns verified blocks that were requested, in any order, once
	// for each request. With wait, it returns at least one or an error. The
	// caller has a reference to each, in the sense of package bufpool.
	Receive(ctx context.Context, wait bool) ([]blocks.Block, error)
	// Window is how many bytes may be requested ahead of the reader just now.
	Window() int64
}

const (
	// minWeight makes tiny blocks count in the window, which bounds their number.
	minWeight = 2 << 10
	// maxWeight is what a block of unknown size counts as.
	maxWeight = 2 << 20
	// maxPending bounds the links that have been seen and not yet visited.
	maxPending = 1 << 20
)

// cursor yields a DAG's nodes depth first, while fetching ahead.
//
// A link tells the size of everything below it, so each pending node has a
// known distance in bytes from the reader. Whatever lies within the window is
// requested, at any depth, which keeps the pipe full across folders and levels.
type cursor struct {
	fetcher Fetcher
	head    *pending // the nodes still to visit, in order
	count   int
	leaf    blocks.Block // the node returned last, if it is a raw block
	waiting map[cid.Cid][]*pending

	held    int64 // bytes that arrived and were not yet visited
	slack   int64 // weight visited since the last scan
	grown   bool  // links were added since the last scan
	misled  bool  // a block was larger than its link said
	visited int64
	visit   func(blocks.Block) error

	prefetcher prefetcher
	expansion  expansion
}

type pending struct {
	next        *pending
	cid         cid.Cid
	size        int64 // of its subtree, by its link
	requested   bool
	prefetching bool  // requested by the prefetcher, and not yet here
	node        *node // once it has arrived; its links then follow it in the list
}

func newCursor(f Fetcher, root blocks.Block, visit func(blocks.Block) error) (*cursor, error) {
	c := &cursor{fetcher: f, head: &pending{cid: root.Cid(), size: maxSize}, count: 1, waiting: map[cid.Cid][]*pending{}, visit: visit}
	n, err := decode(root)
	if err != nil {
		return nil, err
	}
	c.expansion = expansion{root: n, seen: map[cid.Cid]bool{}}
	return c, c.fill(c.head, n)
}

// next returns the next node, whose data lasts until the next call. The caller
// knows from the links that there is one.
func (c *cursor) next(ctx context.Context) (*node, error) {
	bufpool.Release(c.leaf)
	c.leaf = nil
	for first := true; first || c.head.node == nil; first = false {
		if err := c.advance(ctx, !first); err != nil {
			return nil, err
		}
	}
	n := c.head.node
	if n.block.Cid().Type() == cid.Raw {
		c.leaf = n.block
	}
	size := int64(len(n.block.RawData()))
	done := c.head
	c.head, c.count = done.next, c.count-1
	done.next, done.node = nil, nil // the prefetcher may still list it
	c.held -= size
	c.visited += size
	c.slack += max(size, minWeight)
	if err := c.checkExpansion(ctx, n); err != nil {
		return nil, err
	}
	return n, c.visit(n.block)
}

func (c *cursor) checkExpansion(ctx context.Context, n *node) error {
	if surveyIsDue, err := c.expansion.count(n); !surveyIsDue {
		return err
	}
	for len(c.waiting) > 0 {
		if err := c.receive(ctx, true, c.fetcher.Window()); err != nil {
			return err
		}
	}
	return c.expansion.survey(ctx, c.fetcher)
}

func (c *cursor) advance(ctx context.Context, wait bool) error {
	window := c.fetcher.Window()
	readerStalled := c.head.node == nil && !c.head.requested
	windowMoved := c.grown || c.slack >= window/16
	if windowMoved || readerStalled {
		c.scan(window)
	}
	c.prefetch(window)
	return c.receive(ctx, wait, window)
}

func (c *cursor) receive(ctx context.Context, wait bool, window int64) error {
	arrived, err := c.fetcher.Receive(ctx, wait)
	if err != nil {
		return err
	}
	for _, b := range arrived {
		if err := c.take(b, window); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// scan requests what lies within the window.
func (c *cursor) scan(window int64) {
	c.grown, c.slack = false, 0
	for p, ahead := c.head, int64(0); p != nil && ahead < window; p = p.next {
		if p.node != nil {
			ahead += max(int64(len(p.node.block.RawData())), minWeight)
			continue
		}
		weight := max(p.size, minWeight)
		sizeUnknown := p.size == 0 && p.cid.Type() != cid.Raw
		if sizeUnknown || c.misled {
			weight = max(weight, maxWeight)
		}
		ahead += weight
		if !p.requested {
			c.request(p, weight)
		}
	}
}

func (c *cursor) request(p *pending, weight int64) {
	p.requested = true
	c.waiting[p.cid] = append(c.waiting[p.cid], p)
	if len(c.waiting[p.cid]) == 1 {
		if p.cid.Type() != cid.Raw {
			weight = min(weight, 8*minWeight) // a node is far smaller than its subtree
		}
		c.fetcher.Request(p.cid, int(min(weight, maxWeight)))
	}
}

func (c *cursor) take(b blocks.Block, window int64) error {
	defer bufpool.Release(b)
	waiters := c.waiting[b.Cid()]
	delete(c.waiting, b.Cid())
	n, err := decode(b)
	if err != nil {
		return err
	}
	// Links that lie about sizes must not fill the memory: past this bound a
	// block is dropped, to be asked for again when the reader is nearer.
	crowded := c.held > 2*window+maxWeight && !slices.Contains(waiters, c.head)
	for _, p := range waiters {
		c.prefetcher.arrived(p, n)
		c.misled = c.misled || int64(len(b.RawData())) > max(p.size, minWeight)
		if crowded {
			p.requested = false
		} else if err := c.fill(p, n); err != nil {
			return err
		}
	}
	return nil
}

func (c *cursor) fill(p *pending, n *node) error {
	p.node = n
	bufpool.Retain(n.block)
	c.held += int64(len(n.block.RawData()))
	c.count += len(n.links)
	if c.count > maxPending {
		return fmt.Errorf("%w: more than %d links are open at once", ErrMalformed, maxPending)
	}
	for _, l := range slices.Backward(n.links) {
		p.next = &pending{next: p.next, cid: l.Cid, size: int64(min(l.Size, maxSize))}
		c.grown = true
	}
	c.prefetcher.enqueueLinks(p)
	return nil
}
