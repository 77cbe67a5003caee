package catalog

import (
	"bufio"
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"peerd/protocol/wire"
)

// FuzzNoMessageStopsAPeer has one peer of a small ring send another whatever
// passes the checks of the wire. Its seeds are one real message of each kind.
func FuzzNoMessageStopsAPeer(f *testing.F) {
	kinds := map[string][]byte{}
	w := newWorld(f, 1, false)
	w.net.Observe = func(_, _ int, m *wire.Envelope) {
		body := m.GetCatalog().ProtoReflect()
		if m.GetRing() != nil {
			body = m.GetRing().ProtoReflect()
		}
		if field := body.WhichOneof(body.Descriptor().Oneofs().ByName("body")); field != nil {
			kinds[string(field.FullName())], _ = wire.Append(nil, m)
		}
	}
	for range 4 {
		w.add()
	}
	w.mustPut(w.folder("data", 30)...)
	w.settle()
	w.leave(w.peers[3])
	w.settle()
	for _, kind := range slices.Sorted(maps.Keys(kinds)) {
		f.Add(kinds[kind])
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		w := newWorld(t, 1, false)
		for range 3 {
			w.add()
		}
		w.mustPut(w.folder("data", 20)...)
		for r := bufio.NewReader(bytes.NewReader(stream)); ; w.net.Run(step / 4) {
			m := new(wire.Envelope)
			if wire.Read(r, m) != nil {
				break
			}
			w.peers[0].Handle(w.net.ID(1), m)
		}
		w.net.Run(8 * step)
		if l := w.listNow(w.peers[2], everything); !slices.IsSortedFunc(l.entries, func(a, b *wire.Entry) int { return strings.Compare(Key(a), Key(b)) }) {
			t.Fatalf("out of order: %q", l.names())
		}
	})
}
