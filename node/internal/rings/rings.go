// Package rings runs rings and their catalogs between real peers. It gives them
// their world (libp2p streams, a steady clock, one call at a time), and takes
// the peer onto them and off again.
package rings

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"peerd/internal/loop"
	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// maxUnmet bounds the peers that wait to be checked for being on another ring.
// While some wait, the pause between two checks doubles up to slowestMeet.
const (
	maxUnmet    = 16
	slowestMeet = 64 * ring.DefaultStep
)

// Config connects a [World] to the rest of its peer.
type Config struct {
	Host *p2p.Host
	Loop *loop.Loop
	// Step is that of every ring.
	Step time.Duration
	// Misbehaved is told of a peer that broke the protocol.
	Misbehaved func(who peer.ID, cause error)
	// Sent is told the bytes of the messages sent.
	Sent func(bytes int)
	// Fault and Returning are those of every [catalog.Config].
	Fault     func() error
	Returning bool
	Log       *slog.Logger
}

// Place is a peer's side of one ring. Use it only inside [World.Do].
type Place struct {
	Ring    *ring.Ring
	Catalog *catalog.Catalog
}

// World carries all the rings of one peer. It is safe for concurrent use.
type World struct {
	cfg         Config
	env         protocol.Env
	loop        *loop.Loop
	ctx         context.Context
	cancel      context.CancelFunc
	running     sync.WaitGroup // every goroutine that touches a stream
	stopServing func()
	events      event.Subscription

	// The rest is used inside the loop.
	places   []Place
	handlers []func(protocol.PeerID, *wire.Envelope)
	joined   bool // until then nothing is sent
	links    map[peer.ID]outbox
	relaying int
	unmet    []protocol.PeerID
}

// New returns a world with no rings. Call it before the host listens.
func New(cfg Config) (*World, error) {
	events, err := cfg.Host.EventBus().Subscribe(
		[]any{new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerConnectednessChanged)}, eventbus.BufSize(1024))
	if err != nil {
		return nil, err
	}
	w := &World{cfg: cfg, events: events, loop: cfg.Loop, links: map[peer.ID]outbox{}}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	w.env = protocol.Env{
		Self: protocol.PeerID(cfg.Host.ID()), Net: surroundings{w}, Clock: cfg.Loop, Disk: cfg.Loop, Calendar: cfg.Loop,
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
	w.stopServing = cfg.Host.Handle(wire.RingProtocol, w.accept)
	return w, nil
}

// Env is for protocols that run beside the rings, inside [World.Do].
func (w *World) Env() protocol.Env { return w.env }

// Attach has every message shown to handle, inside [World.Do].
func (w *World) Attach(handle func(from protocol.PeerID, m *wire.Envelope)) {
	w.Do(func() { w.handlers = append(w.handlers, handle) })
}

// Open adds a ring. It fills in what the settings need of the world.
func (w *World) Open(r ring.Config, c catalog.Config) (p Place, err error) {
	r.Env, r.Addrs, r.Step, r.Connected = w.env, w.addrs, w.cfg.Step, w.connected
	c.Fault, c.Returning, c.Patience = w.cfg.Fault, w.cfg.Returning, catalog.Forever
	r.Learn = func(id protocol.PeerID, addrs [][]byte) { w.cfg.Host.Learn(peer.ID(id), addrs) }
	w.Do(func() {
		p.Ring = ring.New(r)
		c.Ring, c.Log = p.Ring, w.cfg.Log
		if p.Catalog, err = catalog.New(c); err == nil {
			w.places, w.handlers = append(w.places, p), append(w.handlers, p.Catalog.Handle)
		}
	})
	return p, err
}

func (w *World) addrs() (raw [][]byte) {
	for _, addr := range w.cfg.Host.Info(w.cfg.Host.ID()).Addrs {
		raw = append(raw, addr.Bytes())
	}
	return raw
}

// connected lists the peers in a random order, since a ring may ask only the first few.
func (w *World) connected() (ids []protocol.PeerID) {
	for _, id := range w.cfg.Host.Network().Peers() {
		ids = append(ids, protocol.PeerID(id))
	}
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// Do runs f as the protocols' one caller, unless the world is closed.
func (w *World) Do(f func()) {
	w.loop.Do(func() {
		if w.ctx.Err() == nil {
			f()
		}
	})
}

func (w *World) handle(from protocol.PeerID, m *wire.Envelope) {
	for _, handle := range w.handlers {
		handle(from, m)
	}
}

// Await starts something inside [World.Do], and waits until that calls done.
func Await[T any](ctx context.Context, w *World, start func(done func(T))) (result T, err error) {
	results := make(chan T, 1)
	w.Do(func() { start(func(result T) { results <- result }) })
	select {
	case result = <-results:
	case <-ctx.Done():
		err = ctx.Err()
	case <-w.ctx.Done():
		err = w.ctx.Err()
	}
	return result, err
}

// Join takes the peer onto the rings, once the host listens. The first peer of
// a network founds them; any other joins through the peers that it meets.
func (w *World) Join(first bool) {
	w.Do(func() {
		w.joined = true
		for _, p := range w.places {
			if p.Ring.Readdress(); first {
				p.Ring.Found()
			}
		}
		w.running.Go(w.watch)
	})
}

func (w *World) watch() {
	for {
		select {
		case e := <-w.events.Out():
			switch e := e.(type) {
			case event.EvtPeerIdentificationCompleted:
				if slices.Contains(e.Protocols, wire.RingProtocol) {
					w.Do(func() { w.meet(protocol.PeerID(e.Peer)) })
				}
			case event.EvtPeerConnectednessChanged:
				if e.Connectedness == network.NotConnected {
					w.Do(func() { w.suspect(protocol.PeerID(e.Peer)) })
				}
			}
		case <-w.ctx.Done():
			return
		}
	}
}

// meet checks at once that a peer is on the same rings while those are small.
// In a large network connections come and go, so the checks are paced.
func (w *World) meet(id protocol.PeerID) {
	crowded := len(w.cfg.Host.Network().Peers()) > wire.MaxSide
	for _, p := range w.places {
		switch {
		case p.Ring.Knows(id):
		case len(p.Ring.Successors()) < wire.MaxSide && !crowded:
			p.Ring.Meet(id)
		case len(w.unmet) < maxUnmet && !slices.Contains(w.unmet, id):
			if w.unmet = append(w.unmet, id); len(w.unmet) == 1 {
				w.meetAfter(ring.DefaultStep)
			}
		}
	}
}

// meetAfter passes over the peers that the rings have talked to meanwhile: those
// are on the same ones, or are checking for themselves.
func (w *World) meetAfter(pause time.Duration) {
	w.env.Clock.After(pause, func() {
		if w.unmet = slices.DeleteFunc(w.unmet, func(id protocol.PeerID) bool { return w.links[peer.ID(id)] != nil }); len(w.unmet) == 0 {
			return
		}
		last := len(w.unmet) - 1
		for _, p := range w.places {
			p.Ring.Meet(w.unmet[last])
		}
		if w.unmet = w.unmet[:last]; last > 0 {
			w.meetAfter(min(2*pause, slowestMeet))
		}
	})
}

// suspect follows the end of a connection. On a large ring one that was silent
// was probably closed for that, and a ping would only open it again.
func (w *World) suspect(id protocol.PeerID) {
	for _, p := range w.places {
		if p.Ring.Knows(id) && (len(p.Ring.Successors()) < wire.MaxSide || !w.cfg.Host.Silent(peer.ID(id))) {
			p.Ring.Suspect(id)
		}
	}
}

// Leave takes the peer off the rings for good, and waits until other peers have
// its records. If ctx ends first, the backups step in as after a crash.
func (w *World) Leave(ctx context.Context) error { return w.leave(ctx, (*catalog.Catalog).Retire) }

func (w *World) leave(ctx context.Context, how func(c *catalog.Catalog, done func())) error {
	_, err := Await(ctx, w, func(done func(bool)) {
		staying := len(w.places)
		if staying == 0 || !w.joined {
			done(true)
			return
		}
		for _, p := range w.places {
			how(p.Catalog, func() {
				if staying--; staying == 0 {
					done(true)
				}
			})
		}
	})
	return err
}

// AcceptLoss declares on every ring that the peers which are away will not
// return. It reports whether all rings are whole afterwards.
func (w *World) AcceptLoss(ctx context.Context) (whole bool, err error) {
	return Await(ctx, w, func(done func(bool)) {
		all := true
		call.Each(len(w.places), len(w.places), func(i int, next func()) {
			w.places[i].Catalog.AcceptLoss(func(whole bool) {
				all = all && whole
				next()
			})
		}, func() { done(all) })
	})
}

// leaveOnClose is how long a peer that stops spends on handing over.
const leaveOnClose = 3 * time.Second

// Close leaves the rings and ends all streams. Nothing calls into the protocols afterwards.
func (w *World) Close() error {
	ctx, cancel := context.WithTimeout(w.ctx, leaveOnClose)
	defer cancel()
	if errors.Is(w.leave(ctx, (*catalog.Catalog).Leave), context.DeadlineExceeded) {
		w.cfg.Log.Info("stopping before all records were handed over; their backups take over")
	}
	w.Do(func() {
		for _, p := range w.places {
			p.Catalog.Close()
		}
		w.cancel()
	})
	w.loop.Close()
	err := w.events.Close()
	w.stopServing()
	w.running.Wait()
	return err
}
