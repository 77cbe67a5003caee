package node_test

import (
	"bufio"
	"bytes"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
	"peerd/protocol/wire"
)

// withholdHits links to the peer and answers each search, but no claim. It
// reports when it answered the first search that was claimed.
func (s stranger) withholdHits() <-chan time.Time {
	link, err := s.NewStream(s.t.Context(), s.to.ID, wire.LinkProtocol)
	testkit.Check(s.t, err)
	testkit.Check(s.t, wire.Write(link, &wire.Hello{Fixed: true}))
	r := bufio.NewReader(link)
	testkit.Check(s.t, wire.Read(r, new(wire.Welcome)))
	claimed := make(chan time.Time, 1)
	go func() {
		defer close(claimed)
		answered := map[uint64]time.Time{}
		for m := new(wire.Envelope); wire.Read(r, m) == nil; m = new(wire.Envelope) {
			if query := m.GetWalkers().GetQuery(); m.GetWalkers() != nil && answered[query].IsZero() {
				answered[query] = time.Now()
				found := &wire.Found{Query: query, Holder: &wire.Contact{Id: []byte(s.ID())}, Steps: 1}
				_ = wire.Write(link, &wire.Envelope{Body: &wire.Envelope_Found{Found: found}})
			} else if m.GetClaim() != nil {
				claimed <- answered[m.GetClaim().GetQuery()]
				return
			}
		}
	}()
	return claimed
}

// Searches are repeated after 1 s, and a hit is given 2.5 s.
func TestARepeatedSearchDoesNotCutTheWaitForAHitShort(t *testing.T) {
	t.Parallel()
	p, data := start(t, "degree", "0", "dht-fallback", "false"), testkit.Bytes(1, 1000)
	s := p.stranger()
	s.serve(append(frames(&wire.Block{Size: uint32(len(data))}), data...))
	claimed := s.withholdHits()
	var got bytes.Buffer
	_, err := p.GetTo(t.Context(), rawCID(data).String(), &got, control.GetOptions{Timeout: time.Minute})
	if testkit.Check(t, err); !bytes.Equal(got.Bytes(), data) {
		t.Errorf("got %d bytes that differ", got.Len())
	}
	if answered := <-claimed; answered.IsZero() || time.Since(answered) < 2500*time.Millisecond {
		t.Errorf("it went on without the hit after %v", time.Since(answered))
	}
}
