package overlay

import (
	"bufio"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"

	"peerd/node/internal/p2p"
	"peerd/node/internal/transport"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// protectTag keeps the connection manager away from neighbours.
	protectTag = "peerd-neighbour"
	// maxFixedLinks bounds the links that other peers' operators may name.
	maxFixedLinks = 1024
	// A link's round trip is the best of a few pings, since one may meet a busy moment.
	pings = 3
)

var errRefused = errors.New("the peer has enough neighbours")

// link is what the overlay knows of a neighbour. It is used inside the loop.
type link struct {
	*transport.Link
	peer   peer.ID
	opened bool // by this peer
	fixed  bool // by either operator
	since  time.Time
	rtt    time.Duration // 0 until measured
}

// picked reports whether the link counts toward this peer's degree.
func (l *link) picked() bool { return l.opened && !l.fixed }

// pingedLinks gives gossip and walk the round trips that pings took. Unlike the
// transport's own figure they include the work at both ends, as a walker's step does.
type pingedLinks struct {
	protocol.Transport
	links map[peer.ID]*link
}

func (p pingedLinks) RTT(to protocol.PeerID) time.Duration {
	if l := p.links[peer.ID(to)]; l != nil && l.rtt > 0 {
		return l.rtt
	}
	return p.Transport.RTT(to)
}

// maxLinks is how many neighbours a peer has at most, fixed ones aside.
func (o *Overlay) maxLinks() int { return max(12, 3*o.cfg.Degree) }

func (o *Overlay) hasRoom(fixed bool) bool {
	if fixed {
		return len(o.links) < maxFixedLinks
	}
	free := o.maxLinks()
	for _, l := range o.links {
		if !l.fixed {
			free--
		}
	}
	return free > 0
}

// open asks a peer to be a neighbour. It runs outside the loop.
func (o *Overlay) open(id peer.ID) error {
	ctx, cancel := context.WithTimeout(o.ctx, networkTimeout)
	defer cancel()
	s, err := o.cfg.Host.Stream(ctx, id, wire.LinkProtocol, true)
	if err != nil {
		return err
	}
	reset := p2p.Own(o.ctx, s)
	r, fixed := bufio.NewReader(s), slices.Contains(o.cfg.Fixed, id)
	if err := sayHello(s, r, fixed); err != nil {
		reset()
		return err
	}
	var l *link
	o.cfg.Loop.Do(func() { l = o.add(id, true, fixed) })
	if l == nil {
		reset()
		return errRefused
	}
	o.running.Go(func() {
		defer reset()
		o.serve(l, s, r)
	})
	return nil
}

func sayHello(s network.Stream, r *bufio.Reader, fixed bool) error {
	_ = s.SetDeadline(time.Now().Add(networkTimeout)) // the exchange reports a dead stream
	if err := wire.Write(s, &wire.Hello{Fixed: fixed}); err != nil {
		return err
	}
	var welcome wire.Welcome
	if err := wire.Read(r, &welcome); err != nil {
		return err
	}
	if !welcome.GetAccepted() {
		return errRefused
	}
	return nil
}

func (o *Overlay) accept(_ context.Context, s network.Stream) {
	id, r := s.Conn().RemotePeer(), bufio.NewReader(s)
	var hello wire.Hello
	_ = s.SetDeadline(time.Now().Add(networkTimeout)) // the exchange reports a dead stream
	if err := wire.Read(r, &hello); err != nil {
		if errors.Is(err, wire.ErrMalformed) {
			o.cfg.Misbehaved(id, err)
		}
		return
	}
	fixed := hello.GetFixed() || slices.Contains(o.cfg.Fixed, id)
	var l *link
	o.cfg.Loop.Do(func() { l = o.add(id, false, fixed) })
	_ = wire.Write(s, &wire.Welcome{Accepted: l != nil}) // if it fails, so does serve
	if l == nil {
		_, _ = r.Peek(1) // a reset before the other end's would overtake the answer
		return
	}
	o.serve(l, s, r)
}

// add makes a link, or returns nil. When both ends open one at once, both keep
// the stream that the lower ID opened.
func (o *Overlay) add(id peer.ID, opened, fixed bool) *link {
	if old := o.links[id]; old != nil {
		old.fixed = old.fixed || fixed
		openedByLowerID := old.opened == (o.cfg.Host.ID() < id)
		if old.opened != opened && openedByLowerID {
			return nil
		}
		fixed = old.fixed
		o.drop(old)
	} else if !o.hasRoom(fixed) {
		return nil
	}
	l := &link{Link: o.cfg.Transport.NewLink(id), peer: id, opened: opened, fixed: fixed, since: o.env.Clock.Now()}
	o.links[id] = l
	delete(o.upkeep.lost, id)
	o.cfg.Host.ConnManager().Protect(id, protectTag)
	o.gossip.Up(protocol.PeerID(id))
	o.cfg.Log.Debug("neighbour up", "peer", id)
	return l
}

func (o *Overlay) drop(l *link) {
	l.Close()
	delete(o.links, l.peer)
	o.cfg.Host.ConnManager().Unprotect(l.peer, protectTag)
	o.gossip.Down(protocol.PeerID(l.peer))
	o.cfg.Log.Debug("neighbour down", "peer", l.peer)
	o.checkLinksSoon()
}

// serve carries a link's messages until either end drops it. It runs outside the loop.
func (o *Overlay) serve(l *link, s network.Stream, r *bufio.Reader) {
	o.running.Go(func() { o.measure(l) })
	l.Serve(s, r)
	o.cfg.Loop.Do(func() {
		if o.links[l.peer] != l {
			return
		}
		o.drop(l)
		if l.picked() && len(o.upkeep.lost) < o.maxLinks() {
			o.upkeep.lost[l.peer] = o.env.Clock.Now()
		}
	})
}

// measure finds a link's round trip, which sets the pace of walkers.
func (o *Overlay) measure(l *link) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(o.ctx, "a neighbour"), networkTimeout)
	defer cancel()
	results := ping.Ping(ctx, o.cfg.Host, l.peer)
	var trips []time.Duration
	for range pings {
		if r := <-results; r.Error == nil && r.RTT > 0 {
			trips = append(trips, r.RTT)
		}
	}
	if len(trips) > 0 {
		o.cfg.Loop.Do(func() { l.rtt = slices.Min(trips) })
	}
}
