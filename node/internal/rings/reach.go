package rings

import (
	"bufio"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/internal/p2p"
	"peerd/protocol/wire"
)

const (
	// A dial has quickTimeout before relays are tried, and openTimeout after.
	quickTimeout = time.Second
	openTimeout  = 10 * time.Second
	// relaysTried is how many connected peers are asked to relay a stream, and
	// maxRelaying bounds the streams that this peer relays.
	relaysTried = 4
	maxRelaying = 256
)

var errCutOff = errors.New("the peer is cut off")

// reach opens a stream to a peer. A ring needs every peer to reach every other,
// so one that cannot be dialled, as behind a NAT, is reached through a third.
func (w *World) reach(id peer.ID) (stream, error) {
	if !w.cfg.Host.Admits(id) {
		return stream{}, errCutOff
	}
	if w.cfg.Host.Connected(id) {
		if s, err := w.open(id, &wire.RingOpen{}, false, openTimeout); err == nil {
			return s, nil
		}
	}
	start := time.Now()
	s, err := w.open(id, &wire.RingOpen{}, true, quickTimeout)
	if err == nil {
		return s, nil
	}
	slow := time.Since(start) >= quickTimeout
	for _, relay := range w.relays(id) {
		if s, err := w.open(relay, &wire.RingOpen{To: []byte(id)}, false, quickTimeout); err == nil {
			return s, nil
		}
	}
	if slow {
		return w.open(id, &wire.RingOpen{}, true, openTimeout)
	}
	return s, err
}

// relays prefers the peers that this one dialled, since others can dial them too.
func (w *World) relays(to peer.ID) (ids []peer.ID) {
	conns := w.cfg.Host.Network().Conns()
	rand.Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
	for _, direction := range []network.Direction{network.DirOutbound, network.DirInbound} {
		for _, conn := range conns {
			if id := conn.RemotePeer(); len(ids) < relaysTried && conn.Stat().Direction == direction && id != to && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

func (w *World) open(id peer.ID, open *wire.RingOpen, dial bool, timeout time.Duration) (stream, error) {
	ctx, cancel := context.WithTimeout(w.ctx, timeout)
	defer cancel()
	raw, err := w.cfg.Host.Stream(ctx, id, wire.RingProtocol, dial)
	if err != nil {
		return stream{}, err
	}
	s, keep := stream{raw, bufio.NewReader(raw)}, context.AfterFunc(ctx, func() { _ = raw.Reset() })
	if err = wire.Write(s, open); err == nil {
		err = wire.Read(s.r, new(wire.RingOpen))
	}
	if err == nil && !keep() {
		err = ctx.Err()
	}
	return s, err
}

// relay joins a stream to a peer that this one is connected to.
func (w *World) relay(ctx context.Context, near stream, to peer.ID) {
	room := false
	if w.Do(func() {
		if room = w.relaying < maxRelaying; room {
			w.relaying++
		}
	}); !room {
		return
	}
	defer w.Do(func() { w.relaying-- })
	far, err := w.open(to, &wire.RingOpen{From: []byte(near.Conn().RemotePeer())}, false, openTimeout)
	if err != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer p2p.Own(ctx, far)()
	defer p2p.Own(ctx, near)()
	if wire.Write(near, &wire.RingOpen{}) != nil {
		return
	}
	passed := make(chan struct{})
	go func() {
		defer close(passed)
		defer cancel()
		w.pass(far, near)
	}()
	w.pass(near, far)
	cancel()
	<-passed
}

func (w *World) pass(from, to stream) {
	for {
		_ = from.SetReadDeadline(time.Now().Add(idleAfter)) // the read reports a dead stream
		m := new(wire.Envelope)
		if err := wire.Read(from.r, m); err != nil {
			w.blame(from, err)
			return
		}
		_ = to.SetWriteDeadline(time.Now().Add(writeTimeout)) // the write reports a dead stream
		if wire.Write(to, m) != nil {
			return
		}
	}
}
