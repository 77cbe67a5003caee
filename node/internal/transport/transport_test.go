package transport

import (
	"bufio"
	"context"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

func TestAllProtocolsShareOneStreamInBothDirections(t *testing.T) {
	a, b := startNew(t), startNew(t)
	introduce(a, b)
	a.send(b.ID(), ping(1), stop(2), request(3))
	b.expect(a.ID(), ping(1), stop(2), request(3))
	b.send(a.ID(), reply(3))
	a.expect(b.ID(), reply(3))
	a.send(a.ID(), ping(4))
	a.expect(a.ID(), ping(4))

	streams := 0
	for _, conn := range a.Network().ConnsToPeer(b.ID()) {
		for _, s := range conn.GetStreams() {
			if id := string(s.Protocol()); strings.HasPrefix(id, "/peerd/") && !strings.Contains(id, "/kad/") {
				streams++
			}
		}
	}
	if streams != 1 {
		t.Errorf("%d streams", streams)
	}
	for counter, m := range map[prometheus.Counter]*wire.Envelope{a.metrics.RingBytes: ping(1), a.metrics.OverlayBytes.WithLabelValues("stop"): stop(2)} {
		var got dto.Metric
		testkit.Check(t, counter.Write(&got))
		if want := float64(1 + proto.Size(m)); got.GetCounter().GetValue() != want {
			t.Errorf("%v counted as %v bytes, want %v", m, got.GetCounter().GetValue(), want)
		}
	}
}

func TestEveryBodyHasAFamily(t *testing.T) {
	bodies := new(wire.Envelope).ProtoReflect().Descriptor().Fields()
	for i := range bodies.Len() {
		m := new(wire.Envelope)
		m.ProtoReflect().Mutable(bodies.Get(i))
		if familyOf(m) == unknownFamily {
			t.Errorf("%s has none, so no metric counts it and no peer of release 1 gets it", bodies.Get(i).Name())
		}
	}
}

func TestAPeerThatDiesOwingAnAnswerIsReportedWithoutAnotherMessage(t *testing.T) {
	a, b := startNew(t), startNew(t)
	introduce(a, b)
	a.send(b.ID(), request(1))
	b.expect(a.ID(), request(1))
	b.stop()
	if next(t, a.copiesFailed) != b.ID() || next(t, a.unreachable) != b.ID() {
		t.Error("another peer was reported")
	}
}

func TestAPeerWhosePortIsClosedHasStopped(t *testing.T) {
	a, b := startNew(t), startNew(t)
	introduce(a, b)
	b.stop()
	a.send(b.ID(), ping(1))
	if next(t, a.stopped) != b.ID() || next(t, a.unreachable) != b.ID() {
		t.Error("another peer was reported")
	}
}

func TestAMalformedMessageIsAnOffence(t *testing.T) {
	a, other := startNew(t), startOld(t)
	connect(t, other, a)
	open(t, other, a.ID(), wire.EnvelopeProtocol).say(&wire.Envelope{Body: &wire.Envelope_Refer{Refer: &wire.Refer{}}}).awaitReset()
	if next(t, a.blamed) != other.ID() || len(a.arrived) > 0 {
		t.Errorf("%d messages arrived, or another peer was blamed", len(a.arrived))
	}
}

// link makes other a neighbour of p. It returns other's end, and a channel that is closed when p's is down.
func (p *newPeer) link(other *oldPeer) (dialogue, <-chan struct{}) {
	var l *Link
	p.loop.Do(func() { l = p.transport.NewLink(other.ID()) })
	down := make(chan struct{})
	p.t.Cleanup(p.Handle(wire.LinkProtocol, func(_ context.Context, s network.Stream) {
		defer close(down)
		l.Serve(s, bufio.NewReader(s))
	}))
	connect(p.t, other, p)
	d := open(p.t, other, p.ID(), wire.LinkProtocol).say(stop(0))
	p.expect(other.ID(), stop(0))
	return d, down
}

func TestALinkGoesDownRatherThanSkipAMessage(t *testing.T) {
	a, b := startNew(t), startOld(t)
	d, down := a.link(b)
	// Far more than the buffers below hold, and nobody reads yet.
	content := testkit.Bytes(1, 4<<10)
	for query := range uint64(20 * maxQueuedOnLink) {
		a.send(b.ID(), &wire.Envelope{Body: &wire.Envelope_Hit{Hit: &wire.Hit{
			Query: query, Holder: &wire.Contact{Id: []byte("holder")}, Content: content,
		}}})
	}
	next(t, down)
	m := new(wire.Envelope)
	for want := uint64(0); wire.Read(d.r, m) == nil; want++ {
		if got := m.GetHit().GetQuery(); got != want {
			t.Fatalf("message %d came in place of %d", got, want)
		}
	}
}

func TestALinkCarriesTheOverlayInOrderAndNothingElse(t *testing.T) {
	a, b := startNew(t), startOld(t)
	d, _ := a.link(b)
	a.send(b.ID(), ping(1))
	for query := range uint64(maxQueuedOnLink) {
		a.send(b.ID(), stop(query))
	}
	for query := range uint64(maxQueuedOnLink) {
		d.hear(stop(query))
	}
	b.accept(wire.RingProtocol).hear(&wire.RingOpen{}).say(&wire.RingOpen{}).hear(ping(1))
}
