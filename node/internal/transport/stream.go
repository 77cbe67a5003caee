package transport

import (
	"bufio"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"peerd/node/internal/p2p"
	"peerd/protocol/wire"
)

const (
	// A peer sends at most maxWalkerRate messages of walkers a second over a link
	// and drops the rest, so that passing on a flood is no offence. Twice that, with
	// a burst that allows for bunching on the way, is one.
	maxWalkerRate = 1000
	floodBurst    = 10 * maxWalkerRate
	// maxMessageRate is how fast a stream's messages of any kind are read, so that
	// one peer cannot take the loop for itself.
	maxMessageRate = 20000
	// writeTimeout ends a stream whose other end has stopped reading.
	writeTimeout = 20 * time.Second
)

// ErrFlood means that a peer sent more walkers than the protocol allows.
var ErrFlood = errors.New("a flood of searches")

// stream is a libp2p stream that carries Envelopes.
type stream struct {
	network.Stream
	reader *bufio.Reader
	// sender is the peer at the other end, unless a relay of release 1 lies between.
	sender peer.ID
	// allow, if set, is asked about each message that arrives. A refusal ends the stream.
	allow func(*wire.Envelope) bool
	// idleTimeout, unless 0, ends the stream after that long without a message.
	idleTimeout time.Duration
	// lastWrite belongs to the writer while that runs.
	lastWrite time.Time
}

func newStream(raw network.Stream) *stream {
	return &stream{Stream: raw, reader: bufio.NewReader(raw), sender: raw.Conn().RemotePeer()}
}

// carry writes what is queued and delivers, inside the loop, what arrives. It
// returns when either direction fails or ctx ends, and resets the stream.
func (t *Transport) carry(ctx context.Context, s *stream, queue <-chan *wire.Envelope, deliver func(*wire.Envelope)) {
	_ = s.SetDeadline(time.Time{}) // a dead stream is reported by its next use, here and below
	ctx, cancel := context.WithCancel(ctx)
	defer p2p.Own(ctx, s)()
	var writing sync.WaitGroup
	writing.Go(func() {
		defer cancel()
		t.write(ctx, s, queue)
	})
	t.read(ctx, s, deliver)
	cancel()
	writing.Wait()
}

func (t *Transport) read(ctx context.Context, s *stream, deliver func(*wire.Envelope)) {
	pace := rate.NewLimiter(maxMessageRate, maxMessageRate)
	walkers := rate.NewLimiter(2*maxWalkerRate, floodBurst)
	for pace.Wait(ctx) == nil {
		m := new(wire.Envelope)
		if t.receive(s, m) != nil {
			return
		}
		if m.GetWalkers() != nil && !walkers.Allow() {
			t.cfg.Misbehaved(s.Conn().RemotePeer(), ErrFlood)
			return
		}
		if s.allow != nil && !s.allow(m) {
			return
		}
		t.cfg.Loop.Do(func() { deliver(m) })
	}
}

// receive reads one message. The blame for a malformed one falls on the peer at
// the stream's other end, since a relay checks what it passes on.
func (t *Transport) receive(s *stream, m proto.Message) error {
	if s.idleTimeout > 0 {
		_ = s.SetReadDeadline(time.Now().Add(s.idleTimeout))
	}
	err := wire.Read(s.reader, m)
	if errors.Is(err, wire.ErrMalformed) {
		t.cfg.Misbehaved(s.Conn().RemotePeer(), err)
	}
	return err
}

func (t *Transport) write(ctx context.Context, s *stream, queue <-chan *wire.Envelope) {
	for {
		select {
		case <-ctx.Done():
			return
		case m := <-queue:
			if t.writeBatch(s, m, queue) != nil {
				return
			}
		}
	}
}

// writeBatch sends m and whatever else is waiting in one piece, which saves system calls.
func (t *Transport) writeBatch(s *stream, m *wire.Envelope, queue <-chan *wire.Envelope) error {
	var batch []byte
	for {
		longer, err := wire.Append(batch, m)
		if err != nil {
			return err
		}
		t.count(m, len(longer)-len(batch))
		batch = longer
		if len(batch) >= wire.MaxMessageBytes || len(queue) == 0 {
			break
		}
		m = <-queue
	}
	s.lastWrite = time.Now()
	_ = s.SetWriteDeadline(s.lastWrite.Add(writeTimeout))
	_, err := s.Write(batch)
	return err
}

// family is a group of messages that share their metrics and, in release 1, their streams.
type family int

const (
	unknownFamily family = iota
	overlayFamily        // gossip and walk
	ringFamily           // rings, catalogs and the index
	copiesFamily
	inventoryFamily // release 1 has no stream for it, and gets none
)

func familyOf(m *wire.Envelope) family {
	switch m.GetBody().(type) {
	case *wire.Envelope_Gossip, *wire.Envelope_Walkers, *wire.Envelope_Found, *wire.Envelope_Stop,
		*wire.Envelope_Claim, *wire.Envelope_Hit, *wire.Envelope_Refer, *wire.Envelope_Offer:
		return overlayFamily
	case *wire.Envelope_Ring, *wire.Envelope_Catalog, *wire.Envelope_Index:
		return ringFamily
	case *wire.Envelope_Copies:
		return copiesFamily
	case *wire.Envelope_Inventories:
		return inventoryFamily
	}
	return unknownFamily
}

// count adds a message that is being sent to the metrics.
func (t *Transport) count(m *wire.Envelope, bytes int) {
	metrics := t.cfg.Metrics
	switch familyOf(m) {
	case ringFamily:
		metrics.RingBytes.Add(float64(bytes))
	case overlayFamily:
		envelope := m.ProtoReflect()
		kind := string(envelope.WhichOneof(envelope.Descriptor().Oneofs().Get(0)).Name())
		metrics.OverlayMessages.WithLabelValues(kind).Inc()
		metrics.OverlayBytes.WithLabelValues(kind).Add(float64(bytes))
		if m.GetWalkers() != nil {
			metrics.WalkerMessages.Inc()
		}
	}
}
