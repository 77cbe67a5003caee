package catalog

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// filled returns a ring that has spread a folder evenly.
func filled(t *testing.T, peers, entries int) *world {
	w := grown(t, 1, peers)
	w.mustPut(w.folder("data", entries)...)
	w.settle()
	return w
}

func TestALonePeerIsAWholeRingAcrossRestarts(t *testing.T) {
	w := filled(t, 1, 300)
	w.stop(w.peers[0])
	w.start(w.peers[0])
	start := w.net.Now()
	if l := w.listNow(w.peers[0], everything); !l.whole || len(l.entries) != 300 || w.net.Now().Sub(start) > step {
		t.Errorf("listed %d after %v, whole: %v", len(l.entries), w.net.Now().Sub(start), l.whole)
	}
}

func TestPeersThatAllWaitForAnotherFoundOneRing(t *testing.T) {
	w := newWorld(t, 1, false)
	founder := w.add()
	w.stop(founder)
	for range 6 {
		w.add()
	}
	for _, p := range w.live() {
		p.ring.Meet(w.net.ID(1 + p.number%6))
	}
	w.settle()
}

func TestAListingAsksOnlyTheOwnersOfItsRange(t *testing.T) {
	w := filled(t, 14, 1400)
	span, asked := ring.Prefixed("data/3/"), map[int]bool{}
	w.net.Observe = func(_, to int, m *wire.Envelope) {
		if m.GetCatalog().GetList() != nil {
			asked[to] = true
		}
	}
	if l := w.listNow(w.anyPeer(), Query{Span: span}); len(l.entries) != 200 {
		t.Errorf("listed %d", len(l.entries))
	}
	for _, p := range w.live() {
		if owner := overlap(p.ring.Owned(), span); owner != asked[p.number] {
			t.Errorf("peer %d owns a part: %v; was asked: %v", p.number, owner, asked[p.number])
		}
	}
}

func TestFoldingGivesOneEntryForEachFolder(t *testing.T) {
	w := filled(t, 14, 700)
	w.mustPut(w.entry("data/3.txt", false), w.entry("data/gone/a", true), w.entry("data/0/file000", true))
	got := w.listNow(w.anyPeer(), Query{Span: ring.Prefixed("data/"), Fold: true, Depth: len("data/")}).names()
	want := []string{"data/0/file007", "data/1/file001", "data/2/file002", "data/3.txt", "data/3/file003", "data/4/file004", "data/5/file005", "data/6/file006"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestAForgedEntryIsDroppedWhereverItIsMet(t *testing.T) {
	w := filled(t, 4, 40)
	fake := w.entry("data/0/file000", true)
	fake.Record.Signature = []byte(forged)
	var failure error
	w.anyPeer().Put([]*wire.Entry{fake}, func(err error) { failure = err })
	w.net.Run(step)
	if !errors.Is(failure, ErrRefused) {
		t.Errorf("put: %v", failure)
	}
	w.settle()

	// An owner that stores one itself can pass it to neither a backup nor a reader.
	fake = w.entry("data/0/file000x", false)
	fake.Record.Signature = []byte(forged)
	peers := w.live()
	i := slices.IndexFunc(peers, func(p *simPeer) bool { return p.ring.Owns(Key(fake)) })
	if _, err := peers[i].records.store([]*wire.Entry{fake}, func(*wire.Entry) bool { return true }); err != nil {
		t.Fatal(err)
	}
	w.net.Run(2 * compareSteps * step)
	for _, p := range slices.Delete(peers, i, i+1) {
		if l := w.listNow(p, everything); len(l.entries) != 40 || l.whole || p.Count(Named("", "data/0/file000x")) > 0 {
			t.Errorf("peer %d lists %d, whole: %v", p.number, len(l.entries), l.whole)
		}
	}
}

func TestARemovedEntryDoesNotComeBackWithAPeerThatWasAway(t *testing.T) {
	w := filled(t, 5, 50)
	away := w.inOrder()[:2]
	for _, p := range away {
		w.stop(p)
	}
	w.settle()
	for _, e := range slices.Collect(maps.Values(w.stored)) {
		w.mustPut(w.entry(e.GetRecord().GetName(), true))
	}
	for _, p := range away {
		w.start(p)
	}
	for range 40 {
		if names := w.listNow(away[0], everything).names(); len(names) > 0 {
			t.Fatalf("back: %q", names)
		}
		w.net.Run(step / 4)
	}
}

func TestLosingAllThreeHoldersIsReportedUntilPatienceEnds(t *testing.T) {
	w := filled(t, 10, 500)
	for _, p := range w.live() {
		p.cfg.Patience = DefaultPatience
	}
	for _, p := range w.inOrder()[3:6] {
		w.stop(p)
	}
	if l := w.listNow(w.anyPeer(), everything); l.whole || len(l.entries) != 450 {
		t.Fatalf("listed %d, whole: %v", len(l.entries), l.whole)
	}
	w.net.Run(2 * step)
	if w.lost < len(w.live()) {
		t.Errorf("%d of %d peers were told to publish again", w.lost, len(w.live()))
	}
	w.mustPut(slices.Collect(maps.Values(w.stored))...)
	w.net.Run(DefaultPatience / 2)
	if w.listNow(w.anyPeer(), everything).whole {
		t.Error("it cannot know yet that every publisher has answered")
	}
	w.net.Run(DefaultPatience)
	w.settle()
}

func TestAFullPeerRefusesAndLosesNothing(t *testing.T) {
	w := filled(t, 3, 30)
	for _, p := range w.live() {
		p.records.limit = 30
	}
	var failure error
	w.put(w.anyPeer(), w.folder("more", 1), func(err error) { failure = err })
	w.wait()
	if !errors.Is(failure, ErrFull) {
		t.Errorf("put: %v", failure)
	}
	w.mustPut(w.entry("data/0/file000", true))
	w.settle()
}

func TestLargeEntriesStayWithinTheMessageLimit(t *testing.T) {
	w := grown(t, 1, 5)
	entries := w.folder(fmt.Sprintf("%01000d", 0), 400)
	for _, e := range entries {
		e.Record.Path = make([]byte, wire.MaxPathBytes)
	}
	w.mustPut(entries...)
	w.settle()
}

func TestAnIdleRingIsNearlySilent(t *testing.T) {
	const peers, steps = 40, 256
	w := filled(t, peers, 403)
	w.net.Run(steps * step)
	messages := 0
	w.net.Observe = func(int, int, *wire.Envelope) { messages++ }
	w.net.Run(steps * step)
	if messages > peers*steps {
		t.Errorf("a peer sends %.2f messages a step", float64(messages)/peers/steps)
	}
}
