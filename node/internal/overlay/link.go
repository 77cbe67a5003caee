package overlay

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	"golang.org/x/time/rate"

	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// protectTag keeps the connection manager away from neighbours.
const protectTag = "peerd-neighbour"

// maxFixedLinks bounds the links that other peers' operators may name.
const maxFixedLinks = 1024

var errRefused = errors.New("the peer has enough neighbours")

// link is the one stream between two neighbours.
type link struct {
	peer    peer.ID
	opened  bool // by this peer
	fixed   bool // by either operator
	since   time.Time
	rtt     time.Duration // 0 until measured
	out     outbox
	walkers *rate.Limiter
	ctx     context.Context
	end     context.CancelFunc
}

// maxLinks is how many neighbours a peer has at most, fixed ones aside.
func (o *Overlay) maxLinks() int { return max(12, 3*o.cfg.Degree) }

// hasRoom needs mu.
func (o *Overlay) hasRoom(fixed bool) bool {
	if fixed {
		return len(o.links) < maxFixedLinks
	}
	return o.countLinks(func(l *link) bool { return !l.fixed }) < o.maxLinks()
}

func (o *Overlay) countLinks(match func(*link) bool) (n int) {
	for _, l := range o.links {
		if match(l) {
			n++
		}
	}
	return n
}

// open asks a peer to be a neighbour.
func (o *Overlay) open(id peer.ID) error {
	ctx, cancel := context.WithTimeout(o.ctx, openTimeout)
	defer cancel()
	s, err := o.cfg.Host.Stream(ctx, id, wire.LinkProtocol, true)
	if err != nil {
		return err
	}
	disown := p2p.Own(o.ctx, s)
	r, fixed := bufio.NewReader(s), slices.Contains(o.cfg.Fixed, id)
	var welcome wire.Welcome
	_ = s.SetDeadline(time.Now().Add(openTimeout)) // the exchange reports a dead stream
	if err = wire.Write(s, &wire.Hello{Fixed: fixed}); err == nil {
		err = wire.Read(r, &welcome)
	}
	var l *link
	if err == nil && welcome.GetAccepted() {
		o.locked(func() {
			if l = o.add(id, true, fixed); l != nil {
				o.running.Go(func() {
					defer disown()
					o.serve(l, s, r)
				})
			}
		})
	}
	if l == nil {
		disown()
		return cmp.Or(err, errRefused)
	}
	return nil
}

func (o *Overlay) accept(_ context.Context, s network.Stream) {
	id, r := s.Conn().RemotePeer(), bufio.NewReader(s)
	var hello wire.Hello
	_ = s.SetDeadline(time.Now().Add(openTimeout)) // the exchange reports a dead stream
	if err := wire.Read(r, &hello); err != nil {
		if errors.Is(err, wire.ErrMalformed) {
			o.cfg.Misbehaved(id, err)
		}
		return
	}
	var l *link
	o.locked(func() { l = o.add(id, false, hello.GetFixed() || slices.Contains(o.cfg.Fixed, id)) })
	_ = wire.Write(s, &wire.Welcome{Accepted: l != nil}) // if it fails, so does serve
	if l != nil {
		o.serve(l, s, r)
	} else {
		_, _ = r.Peek(1) // a reset before the other end's would overtake the answer
	}
}

// add makes a link, or returns nil. When both ends open one at once, both keep
// the stream that the lower ID opened. It needs mu.
func (o *Overlay) add(id peer.ID, opened, fixed bool) *link {
	if old := o.links[id]; old != nil {
		old.fixed = old.fixed || fixed
		if old.opened != opened && old.opened == (o.cfg.Host.ID() < id) {
			return nil
		}
		fixed = old.fixed
		o.drop(old)
	} else if !o.hasRoom(fixed) {
		return nil
	}
	l := &link{peer: id, opened: opened, fixed: fixed, since: time.Now(), out: make(outbox, maxQueued)}
	l.walkers = rate.NewLimiter(maxWalkerRate, 2*maxWalkerRate)
	l.ctx, l.end = context.WithCancel(o.ctx)
	o.links[id] = l
	delete(o.lost, id)
	o.cfg.Host.ConnManager().Protect(id, protectTag)
	o.gossip.Up(protocol.PeerID(id))
	o.cfg.Log.Debug("neighbour up", "peer", id)
	return l
}

// drop needs mu.
func (o *Overlay) drop(l *link) {
	l.end()
	delete(o.links, l.peer)
	o.cfg.Host.ConnManager().Unprotect(l.peer, protectTag)
	o.gossip.Down(protocol.PeerID(l.peer))
	o.cfg.Log.Debug("neighbour down", "peer", l.peer)
	o.nudge()
}

// serve carries a link's messages until either end drops it. A dead peer is
// noticed by the keep-alive of the connection below.
func (o *Overlay) serve(l *link, s network.Stream, r *bufio.Reader) {
	_ = s.SetDeadline(time.Time{})
	o.running.Go(func() { o.measure(l) })
	o.running.Go(func() {
		defer s.Reset() //nolint:errcheck // ends the reader below
		for {
			select {
			case <-l.ctx.Done():
				return
			case m := <-l.out:
				if o.write(s, m, l.out) != nil {
					return
				}
			}
		}
	})
	defer p2p.Own(l.ctx, s)()
	o.read(s, r, 0, func() bool { return o.links[l.peer] == l })
	o.locked(func() {
		if o.links[l.peer] != l {
			return
		}
		o.drop(l)
		if l.opened && !l.fixed && len(o.lost) < o.maxLinks() {
			o.lost[l.peer] = time.Now()
		}
	})
}

// measure takes the best of a few round trips, which sets the pace of walkers.
func (o *Overlay) measure(l *link) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(l.ctx, "a neighbour"), openTimeout)
	defer cancel()
	results := ping.Ping(ctx, o.cfg.Host, l.peer)
	best := time.Duration(0)
	for range 3 {
		if r := <-results; r.Error == nil && r.RTT > 0 && (best == 0 || r.RTT < best) {
			best = r.RTT
		}
	}
	o.locked(func() { l.rtt = best })
}
