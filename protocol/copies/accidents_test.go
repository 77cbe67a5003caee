package copies

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

func TestAManifestTakesEffectAfterARestoreUnderAnEarlierClock(t *testing.T) {
	for _, c := range []struct{ future, present int }{{0, 3}, {3, 0}, {2, 3}} {
		w := newWorld(t, 1, 3)
		p := w.peers[0]
		root := p.publish(3)
		w.net.Run(time.Minute)
		saved, files := maps.Clone(p.saved), maps.Clone(p.files)
		delete(w.wanted, root)
		p.machine.find(root, p.id).terms.sequence = uint64(w.net.Now().AddDate(100, 0, 0).UnixMilli())
		p.declare(root, c.future)
		w.net.Run(time.Minute)

		p.stop()
		p.saved, p.files, p.side = saved, files, 1
		p.start()
		if c.present == 0 {
			p.withdraw(root)
		} else {
			p.declare(root, c.present)
		}
		w.heal()
		w.net.Run(2 * repairAfter)
		w.wantCopies(root, c.present)
	}
}

func TestAPublisherThatIsTakingItsOwnFileBackCanWithdrawIt(t *testing.T) {
	w := newWorld(t, 1, 3)
	p := w.peers[0]
	root := p.publish(3)
	p.loseDisk()
	fetching := false
	p.restartWith(func(cfg *MachineConfig) {
		cfg.Fetch = func(_ Fetch, done func(error)) func() { // the copy arrives a minute late, wanted or not
			fetching = true
			p.env.Clock.After(time.Minute, func() {
				p.files[root] = held(false, true)
				done(nil)
			})
			return func() {}
		}
	})
	w.runUntil("the fetch", func() bool { return fetching })
	p.withdraw(root)
	w.net.Run(repairAfter)
	w.wantCopies(root, 0)
}

func TestAFullDiskGetsNoOffersAndDeletesWithdrawnCopiesOnceItCan(t *testing.T) {
	w := newWorld(t, 1, 2)
	p, sick := w.peers[0], w.peers[1]
	root := p.publish(2)
	sick.full = true
	w.net.Run(time.Minute)
	if later := p.publish(2); sick.machine.Standing(later, p.id).Known {
		t.Error("the full peer was offered a copy")
	}
	p.withdraw(root)
	w.net.Run(10 * time.Minute)
	sick.full = false
	w.net.Run(2 * jobBackoff.Max)
	if f := sick.File(root); f.Kind != "" {
		t.Errorf("the withdrawn file is still held as %s", f.Kind)
	}
	sick.restartWith(nil)
	if s := sick.machine.Standing(root, p.id); !s.Known || s.Wanted != 0 {
		t.Errorf("the withdrawal was not saved: %+v", s)
	}
}

// unsaving has room, and fails to save all the same.
type unsaving struct{ Storage }

func (unsaving) Save(map[string][]byte) error { return errDiskFull }

func TestAnOfferThatCannotBeSavedIsRefused(t *testing.T) {
	w := newWorld(t, 1, 2)
	w.peers[1].restartWith(func(cfg *MachineConfig) { cfg.Storage = unsaving{cfg.Storage} })
	root := w.peers[0].pin(2)
	if o := w.peers[0].place(root, 2); o.Copies != 1 || o.Refusals[wire.Refusal_REFUSAL_FAILED] != 1 {
		t.Errorf("outcome %+v", o)
	}
	w.net.Run(10 * time.Minute)
	w.wantCopies(root, 1)
}

func TestAFetchThatACloseCancelsGoesOnAfterTheNextStart(t *testing.T) {
	w := newWorld(t, 1, 2)
	p, taker := w.peers[0], w.peers[1]
	root := p.pin(2)
	p.declare(root, 2)
	w.runUntil("the fetch", func() bool { return taker.machine.takes.background.open > 0 })
	must(w, func(done func(bool, error)) { taker.machine.Close(func(err error) { done(true, err) }) })
	w.net.Run(time.Minute)
	w.wantCopies(root, 1)
	taker.restartWith(nil)
	if !taker.machine.Counts(root) || w.events["failed"] > 0 {
		t.Errorf("the undertaking was given up: %v", w.events)
	}
	w.net.Run(time.Minute)
	w.wantCopies(root, 2)
}

func TestNoPinIsLeftToAPeerThatIsLeavingToo(t *testing.T) {
	w := newWorld(t, 1, 2)
	root := w.peers[0].publish(1)
	for _, departing := range []bool{false, true} {
		w.peers[0].machine.SetDeparting(departing)
		kept := must(w, func(done func(bool, error)) {
			w.peers[1].machine.KeptElsewhere(root, func(kept bool) { done(kept, nil) })
		})
		if kept == departing {
			t.Errorf("wrong while departing is %v", departing)
		}
	}
}

// checkedTransport holds each message against the wire's limits.
func TestTheLargestNameListsReachANewHolderWithinTheMessageLimit(t *testing.T) {
	w := newWorld(t, 1, 2)
	publisher, holder := w.peers[0], w.peers[1]
	var roots []cid.Cid
	for range 2 * wire.MaxHoldings {
		roots = append(roots, publisher.publish(2))
	}
	var records []*wire.Record
	for i := range wire.MaxHoldingNameBytes / (wire.MaxNameBytes + 64) {
		records = append(records, &wire.Record{Name: fmt.Sprint(i, strings.Repeat("x", wire.MaxNameBytes-4)), Publisher: []byte(publisher.id)})
	}
	received := map[cid.Cid]bool{}
	holder.restartWith(func(cfg *MachineConfig) {
		merge := cfg.MergeNames
		cfg.MergeNames = func(root cid.Cid, id peer.ID, heard []*wire.Record, done func([]*wire.Record)) {
			received[root] = received[root] || len(heard) == len(records)
			merge(root, id, heard, done)
		}
	})
	publisher.restartWith(func(cfg *MachineConfig) {
		publisher.keepNames(cfg, func([]*wire.Record) []*wire.Record { return records })
	})
	w.net.Run(time.Minute)
	for _, root := range roots {
		if !received[root] {
			t.Fatal("the names of a file never reached its holder")
		}
	}
}

func TestASlowDiskAnswersAtOnceAndSlowsOnlyThePutsThatPickIt(t *testing.T) {
	w := newWorld(t, 1, 4)
	w.slowestFetch = 10 * time.Millisecond
	p, slow := w.peers[0], w.peers[1]
	slow.slow = true
	var outcomes []Outcome
	for range 20 {
		p.machine.Publish(p.pin(4), 4, func(o Outcome, _ error) { outcomes = append(outcomes, o) })
	}
	w.runUntil("the slow peer's writes", func() bool { return slow.machine.saves.writing != nil })

	answered := false
	p.machine.ping(slow.id, func() { answered = p.machine.rooms[slow.id].answered })
	if took := w.runUntil("a sign of life", func() bool { return answered }); took > 100*time.Millisecond {
		t.Errorf("a sign of life took %v", took)
	}

	w.peers[2].capacity, w.peers[3].capacity = 1000*fileBytes, 1000*fileBytes
	w.net.Run(2 * roomLifetime)
	began := w.net.Now()
	root := p.publish(3)
	if took := w.net.Now().Sub(began); took > slowSync/4 || len(outcomes) > 0 || slow.machine.Counts(root) {
		t.Errorf("a put beside the slow peer took %v, and %d that involve it have ended", took, len(outcomes))
	}

	w.runUntil("the slow puts", func() bool {
		for _, other := range w.peers {
			if partner := other.machine.partners[slow.id]; partner != nil && partner.away() {
				t.Fatal("the slow peer is taken to be away")
			}
		}
		return len(outcomes) == 20
	})
	for _, o := range outcomes {
		if o.Copies != 4 {
			t.Errorf("outcome %+v", o)
		}
	}
	if slow.saves > 4 {
		t.Errorf("20 copies took %d saves", slow.saves)
	}
}

func TestAnUnreadableLastCopyIsNeitherUnpinnedUnwarnedNorOfferedToOthers(t *testing.T) {
	w := newWorld(t, 1, 3)
	p := w.peers[0]
	named, unnamed, shared := p.publish(1), p.publish(1), p.publish(2)
	for _, root := range []cid.Cid{named, unnamed, shared} {
		f := p.files[root]
		f.Damaged = true
		p.files[root] = f
	}
	if d := p.leave(); d.Unreadable != 2 || len(d.Stuck) != 2 || w.events["taken"] != 1 || p.machine.departing {
		t.Errorf("leaving: %+v, after %v", d, w.events)
	}
	for _, c := range []struct {
		root        cid.Cid
		named, last bool
		err         error
	}{{named, true, false, errUnreadable}, {unnamed, false, true, nil}, {shared, true, false, nil}} {
		last, err := result(w, func(done func(bool, error)) { p.machine.Unpin(c.root, c.named, p.unpin(c.root), done) })
		if last != c.last || !errors.Is(err, c.err) || p.files[c.root].Pinned != (c.err != nil) {
			t.Errorf("%+v: last is %v, with %v", c, last, err)
		}
	}
}

func TestAPutDoesNotWaitOutAPeerThatSpeaksAndCannotHear(t *testing.T) {
	w := newWorld(t, 1, 2)
	p, deaf := w.peers[0], w.peers[1]
	shared := p.publish(2)
	deaf.deaf = true // its room is still known, so it is offered a copy
	p.machine.setRoom(deaf.id, deaf.machine.newReply())
	var outcome Outcome
	p.machine.Publish(p.pin(2), 2, func(o Outcome, _ error) { outcome = o })
	took := w.runUntil("the put", func() bool {
		deaf.machine.call(p.id, &wire.CopyRequest{}, []time.Duration{time.Second}, func(*wire.CopyReply) {})
		return outcome.Wanted > 0
	})
	if outcome.Refusals[wire.Refusal_REFUSAL_FAILED] != 1 || took > 10*time.Second {
		t.Errorf("%+v after %v", outcome, took)
	}
	w.wantCopies(shared, 2)
}

func TestARefusedLeaveNamesEveryFileThatWouldGoWithThePeer(t *testing.T) {
	for _, unreadable := range []bool{false, true} {
		w := newWorld(t, 1, 2)
		leaver := w.peers[0]
		shared, single := leaver.publish(2), leaver.publish(1)
		w.peers[1].capacity = 5 * fileBytes / 2 // room for one more
		w.join(fileBytes / 2)
		want := []cid.Cid{single}
		if unreadable { // then nothing is handed over
			broken, uncopied := leaver.publish(1), leaver.pin(2)
			leaver.files[broken] = File{Kind: "pinned", Pinned: true, Damaged: true}
			w.peers[1].full = true
			w.net.Run(2 * roomLifetime)
			leaver.place(uncopied, 2)
			want = append(want, broken, uncopied)
		}
		d := leaver.leave()
		if len(d.Stuck) != 1 || !slices.Equal(d.OnlyHere, want) {
			t.Errorf("unreadable is %v: %+v, want %v only here", unreadable, d, want)
		}
		w.net.Run(time.Minute)
		leaver.destroy()
		w.net.Run(2 * repairAfter)
		w.wantCopies(shared, 1)
		for _, root := range want {
			w.wantCopies(root, 0)
		}
	}
}

func TestAPeerThatStoresNothingIsNoRefusalButAFullOrDepartingOneIs(t *testing.T) {
	for _, c := range []struct {
		what     string
		make     func(*testPeer)
		refusals int
	}{
		{"no capacity", func(p *testPeer) { p.capacity = 0 }, 0},
		{"a full disk", func(p *testPeer) { p.full = true }, 1},
		{"departing", func(p *testPeer) { p.machine.SetDeparting(true) }, 1},
	} {
		w := newWorld(t, 1, 3)
		p := w.peers[0]
		c.make(w.peers[2])
		root := p.pin(3)
		if o := p.place(root, 3); o.Copies != 2 || len(o.Refusals) != c.refusals {
			t.Errorf("%s: a put gave %+v", c.what, o)
		}
		w.wanted[root] = 1 // a peer may leave a file short when there is no other
		if d := p.leave(); len(d.Stuck) != c.refusals || d.Short != 1-c.refusals {
			t.Errorf("%s: a leave gave %+v", c.what, d)
		}
	}
}

func TestTheLastPeerThatStoresCannotLeave(t *testing.T) {
	w := newWorld(t, 1, 1)
	w.join(0)
	root := w.peers[0].publish(3)
	if d := w.peers[0].leave(); !slices.Contains(d.Stuck, root) || !slices.Contains(d.OnlyHere, root) {
		t.Errorf("with only a peer that stores nothing: %+v", d)
	}
}
