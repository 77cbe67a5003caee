package walk

import (
	"bufio"
	"bytes"
	"slices"
	"testing"
	"time"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/internal/lab/topology"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// overhear starts a search on a line of four, and returns its ID once the
// walkers have passed peer 1.
func overhear(n *network) (got *news, id uint64) {
	search, got := n.begin(0, false)
	n.Run(5 * memnet.Latency)
	return got, search.query.id
}

func everyMessage(query uint64) []*wire.Envelope {
	holder := &wire.Contact{Id: []byte("forged")}
	return []*wire.Envelope{
		{Body: &wire.Envelope_Walkers{Walkers: &wire.Walkers{Query: query + 1, Key: []byte(key), Set: 7, Steps: 1, Ttl: wire.MaxTTL}}},
		{Body: &wire.Envelope_Found{Found: &wire.Found{Query: query, Holder: holder}}},
		{Body: &wire.Envelope_Claim{Claim: &wire.Claim{Query: query}}},
		{Body: &wire.Envelope_Hit{Hit: &wire.Hit{Query: query, Holder: holder}}},
		{Body: &wire.Envelope_Refer{Refer: &wire.Refer{Query: query, Key: []byte(key)}}},
		{Body: &wire.Envelope_Stop{Stop: &wire.Stop{Query: query}}},
		{Body: &wire.Envelope_Offer{Offer: &wire.Offer{Key: []byte("other"), Holder: holder}}},
		{Body: &wire.Envelope_Offer{Offer: &wire.Offer{Key: []byte(key), Holder: holder, Track: &wire.Track{Query: query, Steps: 9}}}},
	}
}

func TestAStrangerCannotSteerASearch(t *testing.T) {
	n := newNetwork(t, append(topology.Line(4), nil), settings(t, "path", "guided"), 1)
	n.give(3)
	got, id := overhear(n)
	for range 30 {
		for _, m := range everyMessage(id) {
			for _, p := range n.peers[:4] {
				p.walk.Handle(n.ID(4), m)
			}
		}
		n.Run(time.Millisecond)
	}
	if n.Drain(); len(got.found) != 1 || len(got.hits) != 1 || got.hits[0].Holder.ID != n.ID(3) || n.peers[3].reads != 1 {
		t.Errorf("got %+v from %d reads", got, n.peers[3].reads)
	}
}

func TestAHitThatWouldOutgrowAMessageIsDropped(t *testing.T) {
	n := newNetwork(t, topology.Line(4), settings(t, "owner", "guided"), 1)
	n.Attach(2, func(protocol.PeerID, *wire.Envelope) {})
	got, id := overhear(n)
	n.peers[1].walk.Handle(n.ID(2), everyMessage(id)[1])
	n.Drain()
	long := make([]byte, wire.MaxIDBytes)
	hit := &wire.Hit{Query: id, Holder: &wire.Contact{Id: long}, Trail: slices.Repeat([]*wire.Step{{Peer: long, To: long}}, wire.MaxTTL-1)}
	n.peers[1].walk.Handle(n.ID(2), &wire.Envelope{Body: &wire.Envelope_Hit{Hit: hit}})
	if n.Drain(); len(n.peers[1].decisions) != 1 || got.hits != nil {
		t.Errorf("peer 1 decided %v, and the requester got %d hits", n.peers[1].decisions, len(got.hits))
	}
}

// FuzzNeighbour has peer 2 send peer 1 anything that the wire lets through, in
// the middle of a search. The network must fall quiet, and its other peers must
// send only valid messages.
func FuzzNeighbour(f *testing.F) {
	start := func(t failer) (*network, *news, uint64) {
		n := newNetwork(t, topology.Line(4), settings(t, "history:gate=all", "guided"), 1)
		n.give(3)
		got, id := overhear(n)
		return n, got, id
	}
	_, _, id := start(f)
	var all []byte
	for _, m := range everyMessage(id) {
		framed, err := wire.Append(nil, m)
		testkit.Check(f, err)
		all = append(all, framed...)
		f.Add(framed)
	}
	f.Add(all)
	f.Fuzz(func(t *testing.T, stream []byte) {
		n, got, _ := start(t)
		r := bufio.NewReader(bytes.NewReader(stream))
		for m := new(wire.Envelope); wire.Read(r, m) == nil; m = new(wire.Envelope) {
			n.peers[1].gossip.Handle(n.ID(2), m)
			n.peers[1].walk.Handle(n.ID(2), m)
			n.Run(3 * memnet.Latency)
		}
		if n.Drain(); len(got.hits) > 1 || len(got.found) > maxFounds {
			t.Errorf("the requester was told %+v", got)
		}
	})
}
