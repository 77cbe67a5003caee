package copies

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// receive hands a peer a request as if another had sent it.
func (p *testPeer) receive(from peer.ID, request *wire.CopyRequest) {
	p.machine.Handle(protocol.PeerID(from), envelope(&wire.Copies{Call: 1, Body: &wire.Copies_Request{Request: request}}))
}

func TestAPutReturnsWhenItsCopiesAndTheirHoldingsAreOnDisk(t *testing.T) {
	w := newWorld(t, 1, 5)
	p := w.peers[0]
	root := p.pin(3)
	if o := p.place(root, 3); o.Copies != 3 || o.Wanted != 3 || len(o.Refusals) > 0 {
		t.Errorf("outcome %+v", o)
	}
	for _, p := range w.peers {
		p.stop()
	}
	w.heal()
	w.wantCopies(root, 3)
	w.net.Run(2 * repairAfter)
	w.wantCopies(root, 3)
	if w.events["repaired"]+w.events["released"] > 0 {
		t.Errorf("after a power cut: %v", w.events)
	}
}

func TestAPutSaysWhyPeersRefusedAndIsCompletedWhenOneJoins(t *testing.T) {
	w := newWorld(t, 1, 3)
	w.peers[1].capacity = fileBytes / 2
	w.peers[2].machine.Set(Settings{RepairAfter: repairAfter, Allowed: func(peer.ID) bool { return false }})
	root := w.peers[0].pin(2)
	o := w.peers[0].place(root, 2)
	if o.Copies != 1 || o.Refusals[wire.Refusal_REFUSAL_NO_ROOM] != 1 || o.Refusals[wire.Refusal_REFUSAL_NOT_ALLOWED] != 1 {
		t.Errorf("outcome %+v", o)
	}
	w.net.Run(10 * time.Minute)
	w.join(100 * fileBytes)
	w.net.Run(5 * time.Second)
	w.wantCopies(root, 2)
}

func TestATakerThatVanishesIsReplacedWithoutWaitingForARepair(t *testing.T) {
	w := newWorld(t, 1, 3)
	root := w.peers[0].pin(2)
	var outcome Outcome
	w.peers[0].machine.Publish(root, 2, func(o Outcome, _ error) { outcome = o })
	takers := func() []*testPeer {
		return w.where(func(p *testPeer) bool { return p.machine.takes.background.open+p.machine.takes.urgent.open > 0 })
	}
	w.runUntil("a taker", func() bool { return len(takers()) > 0 })
	takers()[0].destroy()
	took := w.runUntil("the put", func() bool { return outcome.Wanted > 0 })
	if outcome.Copies != 2 || took > 15*time.Second {
		t.Errorf("%+v after %v", outcome, took)
	}
}

func TestACancelledPutEndsAtOnceAndItsCopiesAreStillMade(t *testing.T) {
	for _, after := range []time.Duration{0, 20 * time.Millisecond, 120 * time.Millisecond, time.Second} {
		w := newWorld(t, 1, 4)
		w.slowestFetch = time.Minute
		p := w.peers[0]
		root := p.pin(3)
		began := w.net.Now()
		_, err := result(w, func(done func(Outcome, error)) { w.net.After(after, p.machine.Publish(root, 3, done)) })
		if late := w.net.Now().Sub(began) - after; !errors.Is(err, context.Canceled) || late > 20*time.Millisecond {
			t.Errorf("cancelled after %v: %v, %v later", after, err, late)
		}
		w.net.Run(2 * time.Minute)
		w.wantCopies(root, 3)
	}
}

func TestTooManyCopiesAreRefusedBeforeAnythingIsSigned(t *testing.T) {
	w := newWorld(t, 1, 1)
	p := w.peers[0]
	root := p.pin(1)
	_, err := result(w, func(done func(Outcome, error)) { p.machine.Publish(root, wire.MaxCopies+1, done) })
	if err == nil || p.machine.Standing(root, p.id).Known {
		t.Errorf("%v; %+v", err, p.machine.Standing(root, p.id))
	}
}

func TestARepairStartsInTimeAndNoSooner(t *testing.T) {
	repairs := 0
	for seed := range uint64(10) {
		w := newWorld(t, seed, 6)
		root := w.peers[0].publish(3)
		w.net.Run(time.Minute + time.Duration(w.rand.IntN(int(time.Minute))))
		w.peers[0].destroy()
		w.net.Run(repairAfter - time.Second)
		if w.events["repaired"] > 0 {
			t.Error("a repair started early")
		}
		w.net.Run(time.Second + repairAfter/10)
		if w.events["repaired"] == 0 {
			t.Error("no repair has started")
		}
		w.net.Run(time.Minute)
		w.wantCopies(root, 3)
		repairs += w.events["repaired"]
	}
	// Holders take turns, but notice the loss at different moments, so now and then both act.
	if repairs > 15 {
		t.Errorf("%d repairs for 10 losses", repairs)
	}
}

func TestAShortRestartMovesNothingAndALongOneLeavesCache(t *testing.T) {
	w := newWorld(t, 1, 6)
	root := w.peers[0].publish(3)
	w.net.Run(time.Second) // a holder that goes before it has told the others of its copy is replaced at once
	holder := w.copyHolder(root)
	for _, c := range []struct {
		away  time.Duration
		taken int
	}{{repairAfter - 10*time.Second, 2}, {2 * repairAfter, 3}} {
		holder.stop()
		w.net.Run(c.away)
		if short := w.peers[0].machine.Short(); short != 3-c.taken {
			t.Errorf("after %v, %d files are short", c.away, short)
		}
		holder.start()
		w.net.Run(2 * repairAfter)
		w.wantCopies(root, 3)
		if w.events["taken"] != c.taken || w.events["released"] != c.taken-2 {
			t.Errorf("after %v away: %v", c.away, w.events)
		}
	}
}

func TestCopiesDriftToNewcomersAtABoundedRateAndThenRest(t *testing.T) {
	w := newWorld(t, 1, 2)
	for range 60 {
		w.peers[0].publish(2)
	}
	w.join(100 * fileBytes)
	w.join(100 * fileBytes)
	for range 30 {
		before := w.events["moved"]
		w.net.Run(10 * time.Second)
		if moved := w.events["moved"] - before; moved > int(10/policy.DriftRest(fileBytes)) {
			t.Fatalf("%d copies moved in 10 s", moved)
		}
	}
	for _, p := range w.peers[1:] {
		if _, kept, _ := p.Room(); kept < 15*fileBytes || kept > 25*fileBytes {
			t.Errorf("peer %d keeps %d of the 60 copies", p.number, kept/fileBytes)
		}
	}
	moved := w.events["moved"]
	w.net.Run(10 * time.Minute)
	if w.events["moved"] != moved {
		t.Errorf("%d more copies moved", w.events["moved"]-moved)
	}
}

func TestACopyDoesNotDriftAwayBeforeTheNewOneIsDurable(t *testing.T) {
	w := newWorld(t, 1, 2)
	w.peers[1].capacity = 4 * fileBytes
	root := w.peers[0].publish(2)
	w.peers[1].files[newRoot(0)] = held(true, false) // it is fuller than a newcomer even without the copy
	newcomer := w.join(100 * fileBytes)
	newcomer.restartWith(func(cfg *MachineConfig) { cfg.Storage = unsaving{cfg.Storage} })
	w.net.Run(time.Minute)
	if w.events["failed"] == 0 || w.events["released"] > 0 {
		t.Errorf("while the newcomer cannot take it: %v", w.events)
	}
	newcomer.restartWith(nil)
	w.net.Run(time.Minute)
	if w.events["moved"] != 1 || !newcomer.files[root].Copy {
		t.Errorf("once it can: %v", w.events)
	}
}

func TestAWithdrawalReachesAnAbsentHolderAfterItsPublisherIsGone(t *testing.T) {
	w := newWorld(t, 1, 5)
	root := w.peers[0].publish(3)
	w.net.Run(time.Second)
	absent := w.copyHolder(root)
	absent.stop()
	if unaware := w.peers[0].withdraw(root); unaware != 1 {
		t.Errorf("%d holders are said to be unaware", unaware)
	}
	w.wantCopies(root, 1)
	w.peers[0].destroy()
	w.net.Run(time.Hour)
	absent.start()
	w.net.Run(time.Second)
	w.wantCopies(root, 0)
}

func TestOnePublishersWithdrawalLeavesAnothersCopies(t *testing.T) {
	for pause := time.Duration(0); pause < 4*slowSync; pause += slowSync / 4 {
		w := newWorld(t, 1, 3)
		w.slowestFetch = 10 * time.Millisecond
		first, second, holder := w.peers[0], w.peers[1], w.peers[2]
		second.capacity = 0
		root := first.publish(2)
		first.capacity = 0
		holder.slow = true
		delete(w.wanted, root)
		first.machine.Withdraw(root, func(int, error) {})
		w.net.Run(pause) // the offer comes at every stage of the deletion
		second.files[root] = held(true, false)
		if o := second.place(root, 2); o.Copies != 2 {
			t.Errorf("after %v: outcome %+v", pause, o)
		}
		for range 200 {
			if !holder.files[root].Copy {
				t.Fatalf("after %v: an acknowledged copy is gone", pause)
			}
			w.net.Run(100 * time.Millisecond)
		}
	}
}

func TestAnUnpinOffersTheLastCopyToOthersFirst(t *testing.T) {
	for _, c := range []struct {
		peers       int
		named, last bool
	}{{2, true, false}, {2, false, true}, {1, true, true}} {
		w := newWorld(t, 1, c.peers)
		p := w.peers[0]
		root := p.publish(1)
		elsewhere := false
		unpin := func() error {
			elsewhere = len(w.holders(root)) > 1
			return p.unpin(root)()
		}
		last := must(w, func(done func(bool, error)) { p.machine.Unpin(root, c.named, unpin, done) })
		if last != c.last || elsewhere == c.last {
			t.Errorf("%+v: last is %v, and a copy was elsewhere: %v", c, last, elsewhere)
		}
	}
}

func TestAPeerLeavesOnlyWhenItsCopiesAreElsewhere(t *testing.T) {
	w := newWorld(t, 1, 2)
	var roots []cid.Cid
	for range 2 * maxHandOvers {
		roots = append(roots, w.peers[0].publish(2))
	}
	leaver := w.peers[1]
	newcomer := w.join(fileBytes / 2)
	handedOver := 0
	d := must(w, func(done func(Departure, error)) { leaver.machine.Leave(func(n, _ int) { handedOver = n }, done) })
	if len(d.Stuck) != len(roots) || handedOver > 0 || leaver.machine.departing {
		t.Errorf("with no room elsewhere: %+v, and %d are said to be handed over", d, handedOver)
	}
	newcomer.capacity = 100 * fileBytes
	_, err := result(w, func(done func(Departure, error)) { leaver.machine.Leave(func(int, int) {}, done)() })
	if !errors.Is(err, context.Canceled) || leaver.machine.departing {
		t.Errorf("cancelled: %v", err)
	}
	w.net.Run(2 * roomLifetime)
	if d := leaver.leave(); d.Files == 0 || d.Short > 0 || len(d.Stuck) > 0 {
		t.Errorf("with room elsewhere: %+v", d)
	}
	leaver.destroy()
	for _, root := range roots {
		w.wantCopies(root, 2)
	}
	w.net.Run(time.Minute)
	if short := w.peers[0].machine.Short(); short > 0 {
		t.Errorf("%d files are short", short)
	}
}

func TestTwoHoldersThatLeaveAtOnceDoNotCountOnEachOther(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(t, seed, 3)
		root := w.peers[0].publish(3)
		w.peers[0].destroy()
		w.wanted[root] = 1 // a peer may leave a file short when there is no other
		w.net.Run(2 * repairAfter)
		w.peers[1].machine.Leave(func(int, int) {}, func(Departure, error) {})
		w.net.Run(time.Duration(seed) * 10 * time.Millisecond)
		w.peers[2].leave()
		w.net.Run(time.Minute)
		if len(w.holders(root)) == 0 {
			t.Errorf("seed %d: both let go", seed)
		}
	}
}

func TestLocateListsTheMostDurableHoldersFirst(t *testing.T) {
	w := newWorld(t, 1, 4)
	root := w.peers[3].publish(2)
	asker := w.where(func(p *testPeer) bool { return p.files[root].Kind == "" })[0]
	asker.files[root] = held(false, false)
	found := must(w, func(done func([]Holder, error)) {
		asker.machine.Locate(root, func(found []Holder) { done(found, nil) })
	})
	want := []Holder{{w.peers[3].id, "pinned"}, {w.copyHolder(root).id, "copy"}, {asker.id, "cache"}}
	if !slices.Equal(found, want) {
		t.Errorf("found %v, want %v", found, want)
	}
}

func TestAForgedWithdrawalIsRefusedAndBlamed(t *testing.T) {
	w := newWorld(t, 1, 3)
	root := w.peers[0].publish(3)
	forger := w.peers[2].id
	manifest := &wire.Manifest{Cid: root.Bytes(), Publisher: []byte(w.peers[0].id), Sequence: 1 << 62}
	manifest.Signature, _ = hashSigner(forger).Sign(signed(manifest))
	w.peers[1].receive(forger, &wire.CopyRequest{Holdings: []*wire.Holding{{Manifest: manifest, State: none}}})
	w.net.Run(time.Minute)
	w.wantCopies(root, 3)
	if !slices.Equal(w.blamed, []peer.ID{forger}) {
		t.Errorf("blamed %v", w.blamed)
	}
}

func TestALateMessageFromAFormerHolderLeavesNoPhantomCopy(t *testing.T) {
	w := newWorld(t, 1, 3)
	p := w.peers[0]
	root := p.publish(2)
	former := w.where(func(p *testPeer) bool { return !p.files[root].durable() })[0]
	claim := &wire.Holding{Manifest: p.machine.find(root, p.id).manifest(), State: whole}
	p.receive(former.id, &wire.CopyRequest{Stamp: former.machine.stamp(), Holdings: []*wire.Holding{claim}})
	w.net.Run(time.Second)
	if copies := p.machine.Standing(root, p.id).Copies; copies != 2 {
		t.Errorf("the publisher counts %d copies", copies)
	}
}

func FuzzNoRequestCostsACopy(f *testing.F) {
	f.Add([]byte{0}, false)
	f.Add([]byte{4, 0x18, 1, 0x20, 1}, true)
	f.Fuzz(func(t *testing.T, raw []byte, genuine bool) {
		request := new(wire.CopyRequest)
		if wire.Read(bufio.NewReader(bytes.NewReader(raw)), request) != nil {
			return
		}
		w := newWorld(t, 1, 2)
		root := w.peers[0].publish(2)
		if genuine { // a stranger may say anything beside a manifest that it has seen
			if len(request.GetHoldings()) == 0 {
				request.Holdings = []*wire.Holding{{}}
			}
			request.Holdings[0].Manifest = w.peers[0].machine.holdings[root][0].manifest()
		}
		w.peers[1].receive("stranger", request)
		w.net.Run(2 * repairAfter)
		w.wantCopies(root, 2)
	})
}
