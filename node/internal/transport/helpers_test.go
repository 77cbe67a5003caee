package transport

import (
	"bufio"
	"crypto/rand"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	libp2pprotocol "github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/testkit"
	"peerd/internal/loop"
	"peerd/node/internal/metrics"
	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const loopback = "/ip4/127.0.0.1/tcp/0"

var networkKey = testkit.Bytes(1, 32)

type arrival struct {
	from peer.ID
	m    *wire.Envelope
}

// newPeer is a transport on a real host, with what it has told its protocols.
type newPeer struct {
	*p2p.Host
	t         *testing.T
	transport *Transport
	loop      *loop.Loop
	metrics   *metrics.Metrics
	stop      func()

	arrived                                               chan arrival
	connected, stopped, unreachable, copiesFailed, blamed chan peer.ID
}

func startNew(t *testing.T) *newPeer {
	identity, _, err := crypto.GenerateEd25519Key(rand.Reader)
	testkit.Check(t, err)
	p := &newPeer{t: t, loop: loop.New(), metrics: metrics.New(), arrived: make(chan arrival, 4096)}
	p.Host, err = p2p.New(p2p.Options{Identity: identity, Key: networkKey, Holds: func(cid.Cid) bool { return false }, Registry: p.metrics.Registry})
	testkit.Check(t, err)
	into := func(ch *chan peer.ID) func(protocol.PeerID) {
		*ch = make(chan peer.ID, 64)
		return func(id protocol.PeerID) { *ch <- peer.ID(id) }
	}
	blame := into(&p.blamed)
	p.transport, err = New(Config{Host: p.Host, Loop: p.loop, Metrics: p.metrics, Misbehaved: func(id peer.ID, _ error) { blame(protocol.PeerID(id)) }})
	testkit.Check(t, err)
	p.transport.Attach(Receiver{Connected: into(&p.connected), Stopped: into(&p.stopped), Unreachable: into(&p.unreachable)})
	p.transport.AttachCopies(func(from protocol.PeerID, m *wire.Envelope) { p.arrived <- arrival{peer.ID(from), m} }, into(&p.copiesFailed))
	testkit.Check(t, p.Listen([]string{loopback}))
	p.loop.Do(p.transport.Start)
	p.stop = sync.OnceFunc(func() {
		p.loop.Close()
		testkit.Check(t, p.Close())
		testkit.Check(t, p.transport.Close())
	})
	t.Cleanup(p.stop)
	return p
}

func (p *newPeer) send(to peer.ID, messages ...*wire.Envelope) {
	p.loop.Do(func() {
		for _, m := range messages {
			p.transport.Send(protocol.PeerID(to), m)
		}
	})
}

// expect checks the next messages to arrive.
func (p *newPeer) expect(from peer.ID, messages ...*wire.Envelope) {
	p.t.Helper()
	for _, want := range messages {
		if got := next(p.t, p.arrived); got.from != from || !proto.Equal(got.m, want) {
			p.t.Fatalf("got %v from %s, want %v from %s", got.m, got.from, want, from)
		}
	}
}

func next[T any](t *testing.T, ch <-chan T) T {
	t.Helper()
	select {
	case v := <-ch:
		return v
	case <-time.After(time.Minute):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func introduce(to, other host.Host) {
	to.Peerstore().AddAddrs(other.ID(), other.Addrs(), peerstore.PermanentAddrTTL)
}

func connect(t *testing.T, from, to host.Host) {
	testkit.Check(t, from.Connect(t.Context(), peer.AddrInfo{ID: to.ID(), Addrs: to.Addrs()}))
}

// oldPeer is a stock host that accepts the streams of release 1, and hands them to its test.
type oldPeer struct {
	host.Host
	t       *testing.T
	streams map[libp2pprotocol.ID]chan network.Stream
}

// startOld makes a peer that cannot be dialled unless it is given an address.
func startOld(t *testing.T, addrs ...string) *oldPeer {
	listen := libp2p.NoListenAddrs
	if len(addrs) > 0 {
		listen = libp2p.ListenAddrStrings(addrs...)
	}
	h, err := libp2p.New(listen, libp2p.PrivateNetwork(networkKey), libp2p.DisableRelay(), libp2p.DisableMetrics())
	testkit.Check(t, err)
	t.Cleanup(func() { h.Close() })
	p := &oldPeer{Host: h, t: t, streams: map[libp2pprotocol.ID]chan network.Stream{}}
	for _, id := range []libp2pprotocol.ID{wire.RingProtocol, wire.MessageProtocol, wire.CopiesProtocol} {
		accepted := make(chan network.Stream, 16)
		p.streams[id] = accepted
		h.SetStreamHandler(id, func(s network.Stream) { accepted <- s })
	}
	return p
}

// dialogue is one end of a stream.
type dialogue struct {
	network.Stream
	t *testing.T
	r *bufio.Reader
}

func dialogueOn(t *testing.T, s network.Stream) dialogue {
	testkit.Check(t, s.SetDeadline(time.Now().Add(time.Minute)))
	return dialogue{s, t, bufio.NewReader(s)}
}

func open(t *testing.T, from host.Host, to peer.ID, id libp2pprotocol.ID) dialogue {
	s, err := from.NewStream(t.Context(), to, id)
	testkit.Check(t, err)
	return dialogueOn(t, s)
}

func (p *oldPeer) accept(id libp2pprotocol.ID) dialogue {
	p.t.Helper()
	return dialogueOn(p.t, next(p.t, p.streams[id]))
}

// say writes in one piece, so that a refusal of the first message does not fail the rest.
func (d dialogue) say(messages ...proto.Message) dialogue {
	d.t.Helper()
	var raw []byte
	for _, m := range messages {
		raw, _ = wire.Append(raw, m)
	}
	_, err := d.Write(raw)
	testkit.Check(d.t, err)
	return d
}

func (d dialogue) hear(want proto.Message) dialogue {
	d.t.Helper()
	got := want.ProtoReflect().New().Interface()
	testkit.Check(d.t, wire.Read(d.r, got))
	if !proto.Equal(got, want) {
		d.t.Fatalf("heard %v, want %v", got, want)
	}
	return d
}

// awaitReset reads until the other end gives the stream up.
func (d dialogue) awaitReset() {
	d.t.Helper()
	_, err := d.r.Discard(1 << 30)
	if timeout, ok := err.(interface{ Timeout() bool }); ok && timeout.Timeout() {
		d.t.Fatal("the stream stays open")
	}
}

func ping(call uint64) *wire.Envelope {
	return &wire.Envelope{Body: &wire.Envelope_Ring{Ring: &wire.Ring{Call: call}}}
}

func stop(query uint64) *wire.Envelope {
	return &wire.Envelope{Body: &wire.Envelope_Stop{Stop: &wire.Stop{Query: query}}}
}

var (
	someRequest = &wire.CopyRequest{Locate: []byte("a file")}
	someReply   = &wire.CopyReply{Kind: "pinned"}
)

func request(call uint64) *wire.Envelope {
	return copiesEnvelope(&wire.Copies{Call: call, Body: &wire.Copies_Request{Request: someRequest}})
}

func reply(call uint64) *wire.Envelope {
	return copiesEnvelope(&wire.Copies{Call: call, Body: &wire.Copies_Reply{Reply: someReply}})
}
