package transport

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

func TestEachMessageReachesAPeerOfRelease1OnTheStreamThatItKnows(t *testing.T) {
	a, old := startNew(t), startOld(t, loopback)
	introduce(a, old)
	for _, call := range []uint64{1, 2} { // the second time its release is known
		a.send(old.ID(), stop(call), request(call), request(call), ping(call))
		testkit.Check(t, old.accept(wire.MessageProtocol).hear(stop(call)).Reset())
		old.accept(wire.CopiesProtocol).hear(someRequest).say(someReply)
		a.expect(old.ID(), reply(call))
	}
	old.accept(wire.RingProtocol).hear(&wire.RingOpen{}).say(&wire.RingOpen{}).hear(ping(1)).hear(ping(2)).say(ping(3))
	a.expect(old.ID(), ping(3))
	if n := len(old.streams[wire.CopiesProtocol]); n > 0 {
		t.Errorf("%d repeats of a request got a stream", n)
	}
}

func TestAPeerOfRelease1IsHeardAndAnswered(t *testing.T) {
	a, old := startNew(t), startOld(t)
	connect(t, old, a)
	open(t, old, a.ID(), wire.MessageProtocol).say(stop(1))
	a.expect(old.ID(), stop(1))

	ring := open(t, old, a.ID(), wire.RingProtocol).say(&wire.RingOpen{}, ping(2)).hear(&wire.RingOpen{})
	a.expect(old.ID(), ping(2))
	a.send(old.ID(), ping(3))
	ring.hear(ping(3))

	first := open(t, old, a.ID(), wire.CopiesProtocol).say(someRequest)
	firstCall := next(t, a.arrived).m.GetCopies().GetCall()
	second := open(t, old, a.ID(), wire.CopiesProtocol).say(someRequest)
	a.send(old.ID(), reply(next(t, a.arrived).m.GetCopies().GetCall()))
	second.hear(someReply)
	a.send(old.ID(), reply(firstCall))
	first.hear(someReply)
}

func TestARequestThatAPeerOfRelease1DropsFailsOnlyTheCopies(t *testing.T) {
	a, old := startNew(t), startOld(t, loopback)
	introduce(a, old)
	a.send(old.ID(), request(1))
	testkit.Check(t, old.accept(wire.CopiesProtocol).hear(someRequest).Reset())
	if next(t, a.copiesFailed) != old.ID() || len(a.unreachable) > 0 {
		t.Errorf("%d peers were reported to the rings", len(a.unreachable))
	}
}

func TestAPeerOfRelease1ThatCannotBeDialledIsOnTheRingsThroughARelay(t *testing.T) {
	a, relay, old := startNew(t), startNew(t), startOld(t)
	connect(t, a, relay)
	connect(t, old, relay)
	a.send(old.ID(), ping(1))
	old.accept(wire.RingProtocol).hear(&wire.RingOpen{From: []byte(a.ID())}).say(&wire.RingOpen{}).hear(ping(1)).say(ping(2))
	a.expect(old.ID(), ping(2))

	d := open(t, old, relay.ID(), wire.RingProtocol).say(&wire.RingOpen{To: []byte(a.ID())}).hear(&wire.RingOpen{}).say(ping(3))
	a.expect(old.ID(), ping(3))
	a.send(old.ID(), ping(4))
	d.hear(ping(4))

	d.say(request(5)).awaitReset()
	if len(a.arrived) > 0 || len(a.unreachable) > 0 {
		t.Errorf("%d messages of the copies were relayed, and %d peers reported to the rings", len(a.arrived), len(a.unreachable))
	}
}

func TestTheOldRelayCarriesNoMessageInTheNameOfANewerPeer(t *testing.T) {
	for name, prepare := range map[string]func(t *testing.T, a, newer *newPeer) peer.ID{
		"the receiver itself": func(_ *testing.T, a, _ *newPeer) peer.ID { return a.ID() },
		"connected": func(t *testing.T, a, newer *newPeer) peer.ID {
			connect(t, a, newer)
			return newer.ID()
		},
		"stopped, and forgotten by libp2p": func(t *testing.T, a, newer *newPeer) peer.ID {
			connect(t, a, newer)
			next(t, a.connected)
			newer.stop()
			a.Peerstore().RemovePeer(newer.ID())
			return newer.ID()
		},
		"never met": func(_ *testing.T, a, newer *newPeer) peer.ID {
			introduce(a, newer)
			return newer.ID()
		},
	} {
		t.Run(name, func(t *testing.T) {
			a, liar := startNew(t), startOld(t)
			claimed := prepare(t, a, startNew(t))
			connect(t, liar, a)
			open(t, liar, a.ID(), wire.RingProtocol).say(&wire.RingOpen{From: []byte(claimed)}, ping(1)).awaitReset()
			if len(a.arrived) > 0 {
				t.Errorf("%v was believed", <-a.arrived)
			}
		})
	}
}

func TestARelayedStreamEndsOnceItsSenderProvesToBeNewer(t *testing.T) {
	a, newer, liar := startNew(t), startNew(t), startOld(t)
	connect(t, liar, a)
	next(t, a.connected)
	d := open(t, liar, a.ID(), wire.RingProtocol).say(&wire.RingOpen{From: []byte(newer.ID())}, ping(1))
	a.expect(newer.ID(), ping(1)) // nobody knows where it is, so it cannot be told from a peer of release 1
	connect(t, newer, a)
	next(t, a.connected)
	d.awaitReset()
	a.send(newer.ID(), ping(2))
	newer.expect(a.ID(), ping(2))
}

func TestTheOldRelayDoesNotJoinTwoNewerPeers(t *testing.T) {
	a, relay, b := startNew(t), startNew(t), startNew(t)
	connect(t, relay, a)
	connect(t, relay, b)
	d := open(t, a, relay.ID(), wire.RingProtocol).say(&wire.RingOpen{To: []byte(b.ID())}, ping(1))
	if wire.Read(d.r, new(wire.RingOpen)) == nil {
		t.Error("the relay agreed")
	}
}

// Just after an upgrade, a peer may still be taken for one of release 1.
func TestANewerPeerThatOpensAStreamOfRelease1IsStillAnswered(t *testing.T) {
	a, b := startNew(t), startNew(t)
	connect(t, b, a)
	next(t, a.connected)
	b.send(a.ID(), request(1))
	a.expect(b.ID(), request(1))
	open(t, b, a.ID(), wire.RingProtocol).say(&wire.RingOpen{}, ping(2))
	a.expect(b.ID(), ping(2))
	a.send(b.ID(), reply(1))
	b.expect(a.ID(), reply(1))
}
