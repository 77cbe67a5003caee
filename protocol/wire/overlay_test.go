package wire

import (
	"bufio"
	"bytes"
	"errors"
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

// overlayMessages has one message of each kind, with each field at its limit.
type overlayMessages struct {
	gossip  *Gossip
	walkers *Walkers
	found   *Found
	hit     *Hit
	refer   *Refer
	offer   *Offer
}

func overlayAtLimits() overlayMessages {
	id, content := make([]byte, MaxIDBytes), make([]byte, MaxInlineBytes)
	route := slices.Repeat([][]byte{id}, MaxTTL)
	holder := func() *Contact {
		return &Contact{Id: id, Addrs: slices.Repeat([][]byte{make([]byte, MaxAddrBytes)}, MaxAddrs)}
	}
	marks := make([]uint32, MaxFilterChanges)
	for i := range marks {
		marks[i] = uint32(i)
	}
	return overlayMessages{
		&Gossip{Storage: 1, Access: math.MaxFloat32, Degree: math.MaxInt32, Filter: &Filter{Added: marks, Removed: marks}},
		&Walkers{Key: id, Set: math.MaxUint64, Steps: MaxTTL, Ttl: MaxTTL, Stale: MaxTTL},
		&Found{Holder: holder(), Route: route},
		&Hit{Holder: holder(), Size: math.MaxInt64, Content: content, Trail: slices.Repeat([]*Step{{Peer: id}}, MaxTTL)},
		&Refer{Key: id},
		&Offer{Key: id, Holder: holder(), Size: math.MaxInt64, Content: content, Via: route},
	}
}

func (m overlayMessages) envelopes() []*Envelope {
	return []*Envelope{
		{Body: &Envelope_Gossip{m.gossip}}, {Body: &Envelope_Walkers{m.walkers}}, {Body: &Envelope_Found{m.found}},
		{Body: &Envelope_Hit{m.hit}}, {Body: &Envelope_Refer{m.refer}}, {Body: &Envelope_Offer{m.offer}},
		{Body: &Envelope_Stop{&Stop{Query: 1}}}, {Body: &Envelope_Claim{&Claim{Query: 1}}},
	}
}

func throughTheWire(m *Envelope) (*Envelope, error) {
	var stream bytes.Buffer
	if err := Write(&stream, m); err != nil {
		return nil, err
	}
	got := new(Envelope)
	return got, Read(bufio.NewReader(&stream), got)
}

func TestOverlayMessagesPassAtTheirLimits(t *testing.T) {
	for _, m := range overlayAtLimits().envelopes() {
		if got, err := throughTheWire(m); err != nil || !proto.Equal(got, m) {
			t.Errorf("%T: %v", m.GetBody(), err)
		}
	}
}

func TestOverlayMessagesAreRefusedPastTheirLimits(t *testing.T) {
	longID := make([]byte, MaxIDBytes+1)
	for name, spoil := range map[string]func(overlayMessages){
		"storage above 1":      func(m overlayMessages) { m.gossip.Storage = 1.01 },
		"storage not a number": func(m overlayMessages) { m.gossip.Storage = float32(math.NaN()) },
		"infinite access":      func(m overlayMessages) { m.gossip.Access = float32(math.Inf(1)) },
		"negative paths":       func(m overlayMessages) { m.gossip.Paths = -1 },
		"degree":               func(m overlayMessages) { m.gossip.Degree++ },
		"too many additions":   func(m overlayMessages) { m.gossip.Filter.Added = append(m.gossip.Filter.Added, math.MaxUint32) },
		"a repeated removal":   func(m overlayMessages) { m.gossip.Filter.Removed = []uint32{1, 1} },
		"no key":               func(m overlayMessages) { m.walkers.Key = nil },
		"no walkers":           func(m overlayMessages) { m.walkers.Set = 0 },
		"no steps":             func(m overlayMessages) { m.walkers.Steps, m.walkers.Stale = 0, 0 },
		"steps past the TTL":   func(m overlayMessages) { m.walkers.Ttl-- },
		"TTL":                  func(m overlayMessages) { m.walkers.Ttl++ },
		"stale past the steps": func(m overlayMessages) { m.walkers.Stale++ },
		"no holder":            func(m overlayMessages) { m.found.Holder = nil },
		"a long route":         func(m overlayMessages) { m.found.Route = append(m.found.Route, []byte{1}) },
		"too many addresses":   func(m overlayMessages) { m.found.Holder.Addrs = append(m.found.Holder.Addrs, nil) },
		"a long address":       func(m overlayMessages) { m.hit.Holder.Addrs[0] = make([]byte, MaxAddrBytes+1) },
		"a hit's size":         func(m overlayMessages) { m.hit.Size++ },
		"a hit's content":      func(m overlayMessages) { m.hit.Content = append(m.hit.Content, 0) },
		"a long trail":         func(m overlayMessages) { m.hit.Trail = append(m.hit.Trail, m.hit.Trail[0]) },
		"a step of nobody":     func(m overlayMessages) { m.hit.Trail[0] = &Step{} },
		"a step's long target": func(m overlayMessages) { m.hit.Trail[0] = &Step{Peer: []byte{1}, To: longID} },
		"a long key":           func(m overlayMessages) { m.refer.Key = longID },
		"an offer's size":      func(m overlayMessages) { m.offer.Size++ },
		"an offer's content":   func(m overlayMessages) { m.offer.Content = append(m.offer.Content, 0) },
		"an empty ID on a way": func(m overlayMessages) { m.offer.Via[0] = nil },
	} {
		messages := overlayAtLimits()
		spoil(messages)
		if !slices.ContainsFunc(messages.envelopes(), func(m *Envelope) bool {
			_, err := throughTheWire(m)
			return errors.Is(err, ErrMalformed)
		}) {
			t.Errorf("%s was let through", name)
		}
	}
}

func TestAHitTellsAnEmptyFileFromNoContent(t *testing.T) {
	testkit.Property(t, 50, func(t *rapid.T) {
		hit := &Hit{Query: rapid.Uint64().Draw(t, "query"), Holder: &Contact{Id: []byte{1}}}
		if rapid.Bool().Draw(t, "inline") {
			hit.Content = make([]byte, rapid.IntRange(0, 3).Draw(t, "size"))
		}
		got, err := throughTheWire(&Envelope{Body: &Envelope_Hit{hit}})
		if err != nil || !proto.Equal(got.GetHit(), hit) || (got.GetHit().GetContent() == nil) != (hit.Content == nil) {
			t.Fatalf("%v became %v: %v", hit, got, err)
		}
	})
}

// FuzzOverlayMessage checks that what is read can be sent on unchanged.
func FuzzOverlayMessage(f *testing.F) {
	id, holder := []byte("id"), &Contact{Id: []byte("holder"), Addrs: [][]byte{{4}}}
	for _, m := range (overlayMessages{
		&Gossip{Storage: 0.5, Degree: 3, Filter: &Filter{Added: []uint32{1, 2}}}, &Walkers{Key: id, Set: 3, Steps: 1, Ttl: 9},
		&Found{Holder: holder, Route: [][]byte{id}}, &Hit{Holder: holder, Content: id, Trail: []*Step{{Peer: id}}},
		&Refer{Key: id}, &Offer{Key: id, Holder: holder},
	}).envelopes() {
		framed, err := Append(nil, m)
		testkit.Check(f, err)
		f.Add(framed)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		m := new(Envelope)
		if Read(bufio.NewReader(bytes.NewReader(raw)), m) != nil {
			return
		}
		if again, err := throughTheWire(m); err != nil || !proto.Equal(again, m) {
			t.Errorf("%v became %v: %v", m, again, err)
		}
	})
}
