package catalog

import (
	"slices"
	"testing"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// Peers move at nearly one moment, so each may hear of its successor's new
// position before or after it takes its own.
func TestASlowHandoverAfterAMoveIsNoLoss(t *testing.T) {
	for late := range 6 {
		w := filled(t, 6, 60)
		slow := true
		for i, p := range w.inOrder() {
			w.net.Attach(p.number, func(from protocol.PeerID, m *wire.Envelope) {
				if m.GetRing().GetMove() != nil && i == late {
					w.net.After(step/8, func() { p.Handle(from, m) })
					return
				}
				sync := m.GetCatalog().GetSync()
				isHandover := sync != nil && !sync.GetCopy()
				if !slow || !isHandover {
					p.Handle(from, m)
				}
			})
		}
		before, losses := w.positions(), w.lost
		w.mustPut(w.folder("crowd", 300)...)
		for steps := 0; slices.Equal(before, w.positions()); steps++ {
			if steps == 50 {
				t.Fatalf("the boundaries did not move\n%s", w)
			}
			w.net.Run(step)
		}
		w.net.Run((handoverWaitSteps + 3) * step)
		if w.lost != losses {
			t.Fatalf("with peer %d of the ring moving late, a span on its way was reported lost\n%s", late, w)
		}
		slow = false
		w.settle()
	}
}

func TestAPeerThatHasYetToSeeTheRingTakesNoOwnershipAtOnce(t *testing.T) {
	w := grown(t, 1, 1)
	lone := w.anyPeer()
	offer := func() (status wire.Status) {
		everything := &wire.Sync{Span: toWire(ring.Span{To: ring.End}), Whole: true, Listed: true}
		lone.serveHandover("a stranger", everything, func(r *wire.Result) { status = r.GetStatus() })
		w.net.Run(step)
		return status
	}
	if status := offer(); status != wire.Status_STATUS_BUSY {
		t.Errorf("with no backups, it answers %v", status)
	}
	w.net.Run(graceSteps * step)
	if status := offer(); status != wire.Status_STATUS_DONE {
		t.Errorf("when no view has come, it answers %v", status)
	}
}
