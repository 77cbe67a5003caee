package copies

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

func (w *world) count(event string) (n int) {
	w.locked(func() { n = w.events[event] })
	return n
}

func (w *world) wantCopies(root cid.Cid, n int) {
	w.t.Helper()
	if got := len(w.holders(root)); got != n {
		w.t.Errorf("%d durable copies, want %d", got, n)
	}
}

// otherHolder returns a holder that is not the publisher.
func (w *world) otherHolder(root cid.Cid) *fake {
	holders := w.holders(root)
	return holders[slices.IndexFunc(holders, func(p *fake) bool { return !p.File(root).Pinned })]
}

func TestARepairStartsInTimeAndNoSooner(t *testing.T) {
	repairs := 0
	for seed := range uint64(10) {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, seed, 6)
			root := w.peers[0].publish(3)
			time.Sleep(time.Minute + time.Duration(w.intN(int(time.Minute))))
			w.peers[0].destroy()
			time.Sleep(repairAfter - time.Second)
			if w.count("repaired") > 0 {
				t.Error("a repair started early")
			}
			time.Sleep(time.Second + repairAfter/10)
			if w.count("repaired") == 0 {
				t.Error("no repair has started")
			}
			time.Sleep(time.Minute)
			w.wantCopies(root, 3)
			repairs += w.count("repaired")
		})
	}
	// Holders take turns, but notice the loss at different moments, so now and then both act.
	if repairs > 15 {
		t.Errorf("%d repairs for 10 losses", repairs)
	}
}

func TestAShortRestartMovesNothingAndALongOneLeavesCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 6)
		root := w.peers[0].publish(3)
		time.Sleep(time.Second) // a holder that goes before it has told the others of its copy is replaced at once
		holder := w.otherHolder(root)
		for _, c := range []struct {
			away  time.Duration
			taken int
		}{{repairAfter - 10*time.Second, 2}, {2 * repairAfter, 3}} {
			holder.stop()
			time.Sleep(c.away)
			if w.peers[0].service.Short() != 3-c.taken {
				t.Errorf("after %v, %d files are short", c.away, w.peers[0].service.Short())
			}
			holder.start()
			time.Sleep(2 * repairAfter)
			if w.wantCopies(root, 3); w.count("taken") != c.taken || w.count("released") != c.taken-2 {
				t.Errorf("after %v away: %v", c.away, w.events)
			}
		}
	})
}

func TestCopiesDriftToNewcomersAtABoundedRateAndThenRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		for range 60 {
			w.peers[0].publish(2)
		}
		w.join(100 * fileBytes)
		w.join(100 * fileBytes)
		for range 30 {
			before := w.count("moved")
			if time.Sleep(10 * time.Second); w.count("moved")-before > int(10*time.Second/driftPause) {
				t.Fatalf("%d copies moved in 10 s", w.count("moved")-before)
			}
		}
		for i, p := range w.peers[1:] {
			if _, kept, _ := p.Room(); kept < 15*fileBytes || kept > 25*fileBytes {
				t.Errorf("peer %d keeps %d of the 60 copies", i+1, kept/fileBytes)
			}
		}
		moved := w.count("moved")
		if time.Sleep(10 * time.Minute); w.count("moved") != moved {
			t.Errorf("%d more copies moved", w.count("moved")-moved)
		}
	})
}

func TestAForgedWithdrawalIsRefusedAndBlamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 3)
		root := w.peers[0].publish(3)
		m := &wire.Manifest{Cid: root.Bytes(), Publisher: []byte(w.peers[0].id), Sequence: 1 << 62}
		m.Signature, _ = w.peers[2].key.Sign(signed(m))
		_, err := w.peers[1].service.Answer(w.peers[2].id, &wire.CopyRequest{Holdings: []*wire.Holding{{Manifest: m, State: none}}})
		time.Sleep(time.Minute)
		if w.wantCopies(root, 3); !errors.Is(err, errForged) || len(w.blamed) != 1 || w.blamed[0] != w.peers[2].id {
			t.Errorf("%v; blamed %v", err, w.blamed)
		}
	})
}

// The scenario follows from the seed. fake.Release checks every release on the way.
func TestAnySeriesOfFaultsEndsWithExactlyTheCopiesAskedFor(t *testing.T) {
	for seed := range uint64(testkit.Size(15, 500)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, seed, 7)
				published := map[cid.Cid]*fake{}
				var roots []cid.Cid
				for range 30 {
					live := w.live()
					if p := live[w.intN(len(live))]; w.intN(3) == 0 {
						root := p.publish(2 + w.intN(3))
						published[root], roots = p, append(roots, root)
					} else if !w.upset(p) && len(roots) > 0 {
						if root := roots[w.intN(len(roots))]; published[root].service != nil && published[root].service.Published(root) {
							published[root].withdraw(root)
						}
					}
					time.Sleep(time.Duration(w.intN(int(repairAfter))) >> w.intN(8))
					for _, p := range w.live() {
						checkDoubts(t, p.service)
					}
				}
				w.heal()
				// A withdrawal may be lost with its publisher.
				roots = slices.DeleteFunc(roots, func(root cid.Cid) bool { return w.wanted[root] == 0 && !published[root].lostAt.IsZero() })
				wrong := func(root cid.Cid) bool { return len(w.holders(root)) != w.wanted[root] }
				for deadline := time.Now().Add(3 * slowestCheck); slices.ContainsFunc(roots, wrong); time.Sleep(time.Second) {
					if time.Now().After(deadline) {
						root := roots[slices.IndexFunc(roots, wrong)]
						t.Fatalf("%d durable copies, want %d", len(w.holders(root)), w.wanted[root])
					}
				}
				if len(w.blamed) > 0 {
					t.Errorf("honest peers were blamed: %v", w.blamed)
				}
			})
		})
	}
}

// checkDoubts looks at every holding, which Shortfalls does not.
func checkDoubts(t *testing.T, s *Service) {
	s.Shortfalls()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, list := range s.holdings {
		for _, h := range list {
			if copies := s.tally(h).durable; h.mine && copies < h.wanted() && !s.doubtful[h] {
				t.Errorf("a file with %d of %d copies is not counted as short", copies, h.wanted())
			}
		}
	}
}

// upset may do something to a peer or the network, and reports whether it did.
func (w *world) upset(p *fake) bool {
	switch w.intN(8) {
	case 0:
		w.join(int64(6+w.intN(100)) * fileBytes)
	case 1, 2:
		if len(w.live()) > 1 {
			p.stop()
		}
	case 3:
		w.heal()
	case 4:
		w.locked(func() {
			for _, q := range w.peers {
				q.side = w.rand.IntN(2)
			}
		})
	case 5:
		w.locked(func() { w.loss = 0.2 })
	case 6:
		var roots []cid.Cid
		w.locked(func() { roots = slices.Collect(maps.Keys(p.files)) })
		if len(w.live()) > 1 && !slices.ContainsFunc(roots, func(root cid.Cid) bool { return len(w.holders(root)) < 2 }) {
			p.destroy()
			w.join(100 * fileBytes)
		}
	default:
		return false
	}
	return true
}

func (w *world) heal() {
	w.locked(func() {
		for _, p := range w.peers {
			p.side, w.loss = 0, 0
		}
	})
	for _, p := range w.peers {
		if p.service == nil && p.lostAt.IsZero() {
			p.start()
		}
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
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, 1, 2)
			root := w.peers[0].publish(2)
			if genuine { // a stranger may say anything beside a manifest that it has seen
				request.Holdings = append(request.Holdings, &wire.Holding{})[:min(len(request.Holdings)+1, wire.MaxHoldings)]
				w.peers[0].service.mu.Lock()
				request.Holdings[0].Manifest = w.peers[0].service.holdings[root][0].manifest()
				w.peers[0].service.mu.Unlock()
			}
			_, _ = w.peers[1].service.Answer("stranger", request)
			time.Sleep(2 * repairAfter)
			w.wantCopies(root, 2)
		})
	})
}
