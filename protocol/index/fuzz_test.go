package index

import (
	"bufio"
	"bytes"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

// FuzzMessage gives a home and a replica whatever passes the wire's limits. They
// must send nothing that breaks those, and go on answering correctly.
func FuzzMessage(f *testing.F) {
	word, origin := []byte(keyOf("sun")), &wire.Contact{Id: []byte{0, 0, 0, 1}}
	for _, m := range []*wire.Index{
		{Body: &wire.Index_Ask{Ask: &wire.Ask{Origin: origin, Question: &wire.Question{Text: "sun seaSide", Skip: []string{"a"}, From: word}, Chain: []float32{3, 2}}}},
		{Body: &wire.Index_Ask{Ask: &wire.Ask{Origin: origin, Gateway: new(uint32(3)), Pointed: true, Question: &wire.Question{Extensions: []string{"a"}, Probe: true}}}},
		{Body: &wire.Index_Answer{Answer: &wire.Answer{Id: 1, Next: word}}},
		{Body: &wire.Index_Follow{Follow: &wire.Follow{Since: new(uint64(7))}}},
		{Body: &wire.Index_Follow{Follow: &wire.Follow{From: []byte("z")}}},
		{Body: &wire.Index_Changed{Changed: &wire.Changed{}}},
		{Body: &wire.Index_Replicate{Replicate: &wire.Replicate{Hops: 2}}},
		{Body: &wire.Index_Point{Point: &wire.Point{LifetimeMillis: 60_000}}},
		{Body: &wire.Index_Reply{Reply: &wire.Reply{Version: 1}}},
	} {
		m.Word, m.Call = word, 1
		raw, err := wire.Append(nil, wrap(m))
		testkit.Check(f, err)
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		m := new(wire.Envelope)
		if wire.Read(bufio.NewReader(bytes.NewReader(raw)), m) != nil || m.GetIndex() == nil {
			return
		}
		w := newWorld(t, 1, 3, eager())
		w.put("sun sea", "sun sand")
		home := w.home("sun")
		w.before(home, 1).Hold("sun")
		w.net.Run(step)
		for _, p := range w.live() {
			p.Handle(w.before(p, 1).env.Self, m)
		}
		w.net.Run(2 * step)
		for _, p := range w.live() {
			w.check(p, Query{Text: "sun"})
		}
	})
}
