package catalog

import (
	"bufio"
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/protocol/ring"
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

func TestARecordStoreCountsAndRanksAsAScanDoes(t *testing.T) {
	testkit.Property(t, 40, func(t *rapid.T) {
		table, model := &MemoryTable{}, map[string]bool{}
		s, _ := openRecordStore(table, DefaultLimit)
		key := rapid.StringMatching(`[a-j]{1,3}`)
		span := func() ring.Span { return ring.Span{From: key.Draw(t, "from"), To: key.Draw(t, "to")} }
		for sequence := range uint64(20) {
			var entries []*wire.Entry
			for _, name := range rapid.SliceOfN(key, 20, 60).Draw(t, "names") {
				e := &wire.Entry{Record: &wire.Record{Name: name, Sequence: sequence, Removed: (sequence+uint64(len(name)))%4 == 0}}
				entries, model[Key(e)] = append(entries, e), !e.GetRecord().GetRemoved()
			}
			_, _, _ = s.store(entries, func(*wire.Entry) bool { return true }) // a table in memory cannot fail
			if gone := span(); sequence%8 == 7 {
				_ = s.discard(gone)
				maps.DeleteFunc(model, func(key string, _ bool) bool { return gone.Has(key) })
			}
			asked := span()
			live := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(key string) bool { return !model[key] || !asked.Has(key) })
			reopened, _ := openRecordStore(table, DefaultLimit)
			if sum := s.summarise(asked); sum.live != len(live) || sum != reopened.summarise(asked) || s.rows != len(model) {
				t.Fatalf("%q: got %+v of %d rows, want %d of %d", asked, sum, s.rows, len(live), len(model))
			}
			if rank := len(live) / 2; len(live) > 0 && s.keyAt(asked, rank) != live[rank] {
				t.Fatalf("%q: rank %d is %q, want %q", asked, rank, s.keyAt(asked, rank), live[rank])
			}
		}
	})
}
